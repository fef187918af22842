"""Newton's method on the rows' multipliers alone."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.triangles import FAR, Compliance, answer, dot, triangles

P = dict(its=60, kappa=0.3, lam=0.3, f=30, f2=1000, theta=0.03, jump=1.0, final=1e-6, least=1e-4, radius=1.0, pr=1e4, acc=0.5, up=0.01, settle=0.01, tik=0, reach=0.03, rowf=0.1, rowmin=1e-10, span=1, proj=1, lam2=0, up2=0)
STATS = None
TRACE = None
_ROW_CURVATURE = 1e-11
_TINY = 1e-200


@dataclass
class _Batch:
    """Units are the vectors, then each row's own z, then the scalars."""

    place: Array
    constant: Array
    slope: Array
    pairs: Array
    scalar_slope: Array
    y: Array
    softness: Array
    settled: Array
    landed: Array
    firm: Array
    # Steps are the second axis of these.
    shape: Array
    curvature: Array
    linear: Array
    centre: Array
    centre_deviation: Array

    def take(self, steps: Array) -> "_Batch":
        arrays = list(vars(self).values())
        return _Batch(*(a[steps] for a in arrays[:10]), *(a[:, steps] for a in arrays[10:]))

    def prices(self, y: Array) -> tuple[Array, Array]:
        steps, _, count = self.slope.shape
        paid = np.empty((y.shape[2], steps, count))
        np.matmul(-y.mT, self.slope, out=paid.transpose(1, 0, 2))
        if self.scalar_slope.size == 0:
            return paid[0], paid[1:]
        scalars = -y.reshape(steps, 1, -1) @ self.scalar_slope
        return np.concatenate([paid[0], scalars[:, 0]], axis=1), paid[1:]

    def effect(self, mean: Array, deviation: Array) -> Array:
        count = self.slope.shape[2]
        total = self.slope @ np.concatenate([mean[None, :, :count], deviation]).transpose(1, 2, 0)
        if self.scalar_slope.size:
            total += (self.scalar_slope @ mean[:, count:, None]).reshape(total.shape)
        return total

    def hessian(self, compliance: Compliance) -> Array:
        steps, rows, terms = self.y.shape
        each = compliance.matrix().reshape(terms * terms, steps, -1).transpose(1, 2, 0)
        blocks = (self.pairs @ each).reshape(steps, rows, rows, terms, terms)
        hessian = blocks.transpose(0, 1, 3, 2, 4).reshape(steps, rows * terms, -1)
        if self.scalar_slope.size:
            scalars = compliance.mean[:, None, self.slope.shape[2] :]
            hessian = hessian + (scalars * self.scalar_slope) @ self.scalar_slope.mT
        return hessian


def _begin(cones: Cones, start: Point, softness: float) -> _Batch:
    steps, rows, vectors = cones.slope.shape
    own = np.zeros((5, steps, rows))
    own[3] = -FAR
    own[1:3, :, 0], own[4, :, 0] = np.maximum(cones.slack, 1e-13)[:, None], FAR
    table = np.concatenate([cones.columns[..., :vectors], own, cones.columns[..., vectors:]], 2)
    gamma = np.full(table.shape[1:], cones.margin)
    gamma[:, vectors : vectors + rows] = cones.gamma
    slope = np.empty((steps, rows, vectors + rows))
    slope[..., :vectors], slope[..., vectors:] = cones.slope, -np.eye(rows)
    centre = np.concatenate([start.x, cones.values(start)], axis=1).transpose(2, 0, 1)
    return _Batch(
        place=np.arange(steps),
        constant=cones.constant,
        slope=slope,
        pairs=(slope[:, :, None] * slope[:, None]).reshape(steps, rows * rows, -1),
        scalar_slope=cones.scalar_slope.reshape(steps, start.y[0].size, start.u.shape[1]),
        y=start.y.copy(),
        softness=np.full(steps, softness),
        settled=np.zeros(steps, bool),
        landed=np.zeros(steps, bool),
        firm=np.zeros((steps, rows - 1)),
        shape=triangles(table[3], table[4], gamma, np.arange(table.shape[2]) < vectors + rows),
        curvature=table[1:3],
        linear=table[:1],
        centre=np.concatenate([centre[0], start.u], axis=1)[None],
        centre_deviation=np.ascontiguousarray(centre[1:]),
    )


def checked(cones: Cones, point: Point) -> Point | None:
    point, solved = maximise(cones, point, cones.size, 1e-7)
    return point if solved[0] else None


def maximise(
    cones: Cones, start: Point, softness: float, loose: float = 0.0
) -> tuple[Point, Array]:
    b = _begin(cones, start, softness)
    total, rows, vectors = cones.slope.shape
    count = vectors + rows
    some = (slice(None), slice(count))
    weight = np.full(b.linear.shape[2], 1 / cones.size)
    weight[vectors:count] = 0
    own = slice(vectors + 1, count)
    floor = np.zeros(len(weight))
    floor[own] = _ROW_CURVATURE
    if not loose and softness > 1e-4 * cones.size:
        free = (b.curvature <= P["tik"]) & (weight > 0)
        b.centre[0][free[0]] = 0
        b.centre_deviation[:, free[1][some]] = 0
    result = Point(start.x.copy(), start.u.copy(), start.y.copy())
    solved = np.zeros(total, bool)
    least = cones.columns[1:3].min(initial=1)
    st = dict(t=total, m=rows, k=b.y.shape[2], its=0, work=0, ls=0, lswork=0)
    if STATS is not None:
        STATS.append(st)
    z = cones.values(start)[:, 1:]
    span = cones.size + P["span"] * (z[..., 0] + cones.gamma[:, 1:] * np.linalg.norm(z[..., 1:], axis=2)).max(axis=1, initial=0)
    each = np.zeros(total, int)
    for it in range(1 if loose else P["its"]):
        st["its"] += 1
        each[b.place] += ~solved[b.place]
        st["work"] += len(b.y)
        h = np.maximum(b.curvature, b.softness[:, None] * weight)
        b.firm = np.maximum(b.firm, np.maximum(P["kappa"] * b.softness / span[b.place], P["rowmin"])[:, None])
        h[:, :, own] = b.firm
        extra = h - b.curvature
        q, paid = b.prices(b.y)
        q += extra[0] * b.centre[0] - b.linear[0]
        paid += extra[1][some] * b.centre_deviation
        s = _padded(np.sqrt(dot(paid, paid) + _TINY), q)
        mean, sigma = answer(b.shape, h, q, s)
        direction = paid / s[some]
        deviation = sigma[some] * direction
        gap = b.constant + b.effect(mean, deviation)
        pull = extra[0] * (mean - b.centre[0]), extra[1][some] * (deviation - b.centre_deviation)
        miss = _largest(gap)
        bias = np.maximum(np.abs(pull[0]).max(axis=1), np.sqrt(dot(pull[1], pull[1]).max(axis=1)))
        height = 1 + _largest(b.y)
        done = (
            (miss <= 1e-10 + loose * height)
            & (bias <= (2e-14 + loose) * height + 1e-10 * least)
            & ~solved[b.place]
        )
        if done.any():
            place = b.place[done]
            solved[place] = True
            result.x[place, :, 0] = mean[done, :vectors]
            result.x[place, :, 1:] = deviation[:, done, :vectors].transpose(1, 2, 0)
            result.u[place] = mean[done, count:]
            y = b.y[done]
            y[:, 1:] *= compliance_held(b, done, q, h, mean, sigma, vectors, count)[..., None]
            result.y[place] = y
        going = ~solved[b.place] & (height < 1e5)
        result.y[b.place[height >= 1e5]] = 1e7
        if not going.any():
            break
        if going.sum() < 0.75 * len(going):
            keep = np.flatnonzero(going)
            b = b.take(keep)
            q, s, mean, sigma, gap, miss, bias = (
                a[keep] for a in (q, s, mean, sigma, gap, miss, bias)
            )
            h, paid, direction, deviation = (a[:, keep] for a in (h, paid, direction, deviation))
            pull = pull[0][keep], pull[1][:, keep]
            going = going[keep]
        advance = b.settled & (miss <= P["theta"] * cones.size)
        lower = np.minimum(b.softness / np.where(b.landed, P["f2"], P["f"]), P["jump"] * bias)
        last = advance & (lower < P["final"] * cones.size)
        lower = np.where(advance, lower * ~last, b.softness)
        b.landed = advance
        target = np.maximum(b.curvature, lower[:, None] * weight + floor)
        target[:, :, own] = np.where(advance[:, None], np.maximum(_ROW_CURVATURE, P["rowf"] * lower[:, None] / cones.size), b.firm)
        free = (b.curvature <= P["tik"]) & (weight > 0)
        compliance = Compliance.at(b.shape, h, target, (q, s), (mean, sigma), direction)
        wanted = gap
        if advancing := advance.any():
            kept = (target - b.curvature) * free
            pull = (pull[0] - kept[0] * mean) * advance[:, None], (pull[1] - kept[1][some] * deviation) * advance[:, None]
            wanted = gap + b.effect(*compliance.move(*pull))
        hessian = b.hessian(compliance)
        radius = np.where(advance, P["pr"] * np.maximum(b.softness + 1e-12, b.firm.max(axis=1, initial=0) * span[b.place] / P["kappa"]), P["radius"] + _largest(b.y))
        diagonal = hessian.reshape(len(hessian), -1)[:, :: hessian.shape[1] + 1]
        diagonal *= 1 + 1e-14
        diagonal += (miss / radius + 1e-10)[:, None]
        change = np.linalg.solve(hessian, wanted.reshape(len(gap), -1, 1)).reshape(gap.shape)
        dq, dpaid = b.prices(change)
        length = np.ones(len(gap))
        rise = (change * gap).sum(axis=(1, 2))
        if len(searching := np.flatnonzero(~advance & going & (rise > 1e-19))):
            sub = searching if len(searching) < len(gap) else slice(None)
            length[sub] = _search(
                b.shape[:, sub],
                h[:, sub],
                q[sub],
                paid[:, sub],
                dq[sub],
                dpaid[:, sub],
                (change * b.constant).sum(axis=(1, 2))[sub],
                rise[sub],
                st,
            )
        if TRACE is not None and (w := np.flatnonzero(b.place == TRACE)).size:
            w = w[0]
            print(
                f"{it:3} eps {b.softness[w]:.0e} miss {miss[w]:.1e} bias {bias[w]:.1e} adv {int(advance[w]) + int(last[w])} |d| {_largest(change)[w]:.1e} t {length[w]:.2g}",
                np.array2string(b.y[w, :, 0], precision=5),
            )
        b.y += (length * going)[:, None, None] * change
        b.settled = _largest(change) <= P["settle"] * radius
        if advancing:
            moved, turned = compliance.move(dq + pull[0], dpaid + pull[1])
            reach = np.maximum(np.abs(moved).max(axis=1), np.sqrt(dot(turned, turned).max(axis=1)))
            polish = last & (reach <= P["reach"] * cones.size)
            kept = polish[:, None] | (floor > 0) & (reach <= cones.size)[:, None]
            mean, deviation = mean + kept * moved, deviation + kept[some] * turned
            free = ~free | polish[:, None]
            np.copyto(b.centre[0], mean * free[0], where=advance[:, None])
            np.copyto(b.centre_deviation, deviation * free[1][some], where=advance[:, None])
            b.softness = np.where(polish, P["least"] * cones.size * (1 + _largest(b.y)), lower)
            b.firm[advance] = 0
            if P["proj"]:
                b.y[advance, 1:] = _in_cone(b.y[advance, 1:], b.shape[2][advance, own])
        stride = length * _largest(change)
        bend = stride * stride / (stride + _largest(b.y) + 1e-300)
        b.firm = np.maximum(b.firm, (P['kappa'] * (P['lam'] * stride + P['lam2'] * bend) / span[b.place])[:, None])
        if P["up"]:
            b.softness = np.where(
                advance,
                b.softness,
                np.maximum(b.softness, P["up"] * stride + P["up2"] * bend),
            )
    st["each"] = each
    st["fail"] = np.flatnonzero(~solved)
    return result, solved


def compliance_held(b, done, q, h, mean, sigma, vectors, count):
    own = slice(vectors + 1, count)
    return q[done, own] / h[0][done, own] > mean[done, own]


def _search(shape, h, q, paid, dq, dpaid, base, rise, st):
    """The step length [step] at which the dual's slope is near 0."""
    square = dot(dpaid, dpaid) + _TINY
    nearest = -dot(paid, dpaid) / square
    rest = paid + nearest * dpaid
    lines = [_padded(a, q) for a in (square, nearest, dot(rest, rest) + _TINY)]
    table = np.concatenate([shape, h, [q, dq, *lines]])

    def slope(table, base, t):
        st["ls"] += 1
        st["lswork"] += t.size
        q, dq, square, nearest, rest = table[6:]
        t = t[..., None]
        past = t - nearest
        lengthening = square * past
        s = np.sqrt(lengthening * past + rest)
        mean, sigma = answer(table[:4], table[4:6], q + t * dq, s)
        sigma *= lengthening
        sigma /= s
        mean *= dq
        mean += sigma
        return base - mean.sum(axis=-1)

    length = np.ones(len(q))
    at_one = slope(table, base, length) / rise
    open_ = np.flatnonzero(np.abs(at_one) > P["acc"])
    if len(open_) == 0:
        return length
    short = at_one[open_] > 0
    ends = np.where(short, [[1], [np.inf]], [[0], [1]])
    slopes = np.where(
        short, [at_one[open_], -np.ones(len(open_))], [np.ones(len(open_)), at_one[open_]]
    )
    for _ in range(12):
        n = len(open_)
        points = int(np.clip(4000 // (n * q.shape[1]), 2, 24))
        low, high = ends
        span = min(8.0**points, 1e6)
        a, z = np.where(low > 0, low, high / span), np.where(high < np.inf, high, low * span)
        t = a * (z / a) ** (np.arange(1, points + 1)[:, None] / (points + 1))
        found = slope(table[:, open_], base[open_], t) / rise[open_]
        t, found = np.vstack([low, t, high]), np.vstack([slopes[0], found, slopes[1]])
        first = (found < 0).argmax(axis=0)
        pick = [first - 1, first], np.arange(n)
        ends, slopes = t[pick], found[pick]
        bounded = ends[1] < np.inf
        length[open_] = ends[0] + np.where(bounded, ends[1] - ends[0], 0) * slopes[0] / (
            slopes[0] - slopes[1]
        )
        rest = np.where(bounded, slopes[0] - slopes[1] > 3 * P["acc"], ends[0] < 1e7)
        near = bounded & (slopes[0] > 0.9) & (slopes[1] < -0.1) | bounded & (slopes[1] < -1)
        rest |= near
        good = slopes[0] < P["acc"]
        length[open_[good & rest]] = ends[0][good & rest]
        rest &= ~good
        if not rest.any():
            break
        open_, ends, slopes = open_[rest], ends[:, rest], slopes[:, rest]
    return length


def _padded(values: Array, like: Array) -> Array:
    if values.shape == like.shape:
        return values
    padded = np.full(like.shape, _TINY)
    padded[:, : values.shape[1]] = values
    return padded


def _largest(values: Array) -> Array:
    return np.abs(values).reshape(len(values), -1).max(axis=1)


def _in_cone(y: Array, gamma: Array) -> Array:
    """Multipliers [..., k], with the mean raised until γ·y_0 ≥ the length of the rest."""
    length = np.sqrt(np.einsum("...k,...k", y[..., 1:], y[..., 1:]))
    mean = np.maximum(np.maximum(y[..., 0], (y[..., 0] + gamma * length) / (1 + gamma**2)), 0)
    y *= np.minimum(gamma * mean / (length + _TINY), 1)[..., None]
    y[..., 0] = mean
    return y
