"""Newton's method on the rows' multipliers alone."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.triangles import FAR, Compliance, answer, dot, triangles

P = {
    "its": 60,
    "kappa": 0.1,
    "f": 30,
    "theta": 0.1,
    "jump": 1.0,
    "final": 1e-3,
    "least": 1e-4,
    "radius": 1.0,
    "pr": 10,
    "acc": 0.5,
    "up": 0.0,
    "settle": 0.1,
}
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
    # Steps are the second axis of these.
    shape: Array
    curvature: Array
    linear: Array
    centre: Array
    centre_deviation: Array

    def take(self, steps: Array) -> "_Batch":
        arrays = list(vars(self).values())
        return _Batch(*(a[steps] for a in arrays[:8]), *(a[:, steps] for a in arrays[8:]))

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
    weight[vectors:count] *= P["kappa"]
    weight[vectors] = 0
    result = Point(start.x.copy(), start.u.copy(), start.y.copy())
    solved = np.zeros(total, bool)
    least = cones.columns[1:3].min(initial=1)
    for _ in range(1 if loose else P["its"]):
        h = np.maximum(b.curvature, b.softness[:, None] * weight)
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
        going = ~solved[b.place] & (height < 1e7)
        result.y[b.place[height >= 1e7]] = 1e7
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
        lower = np.where(advance, np.minimum(b.softness / P["f"], P["jump"] * bias), b.softness)
        last = advance & (lower < P["final"] * cones.size)
        target = np.maximum(
            b.curvature,
            np.maximum((lower * ~last)[:, None] * weight, _ROW_CURVATURE * (weight > 0)),
        )
        compliance = Compliance.at(b.shape, h, target, (q, s), (mean, sigma), direction)
        wanted = gap
        if advancing := advance.any():
            pull = pull[0] * advance[:, None], pull[1] * advance[:, None]
            wanted = gap + b.effect(*compliance.move(*pull))
        hessian = b.hessian(compliance)
        radius = np.where(advance, P["pr"] * b.softness, P["radius"])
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
            )
        b.y += (length * going)[:, None, None] * change
        b.settled = _largest(change) <= P["settle"] * radius
        if advancing:
            if last.any():
                moved, turned = compliance.move(dq + pull[0], dpaid + pull[1])
                reach = np.maximum(np.abs(moved), _padded(np.sqrt(dot(turned, turned)), q))
                kept = last[:, None] / np.maximum(reach / cones.size, 1)
                mean, deviation = mean + kept * moved, deviation + kept[some] * turned
            np.copyto(b.centre[0], mean, where=advance[:, None])
            np.copyto(b.centre_deviation, deviation, where=advance[:, None])
            b.softness = np.where(last, P["least"] * cones.size * (1 + _largest(b.y)), lower)
        if P["up"]:
            b.softness = np.where(
                advance,
                b.softness,
                np.maximum(b.softness, np.minimum(P["up"] * length * _largest(change), 1e-2)),
            )
    return result, solved


def compliance_held(b, done, q, h, mean, sigma, vectors, count):
    own = slice(vectors + 1, count)
    return q[done, own] / h[0][done, own] > mean[done, own]


def _search(shape, h, q, paid, dq, dpaid, base, rise):
    """The step length [step] at which the dual's slope is near 0."""
    square = dot(dpaid, dpaid) + _TINY
    nearest = -dot(paid, dpaid) / square
    rest = paid + nearest * dpaid
    lines = [_padded(a, q) for a in (square, nearest, dot(rest, rest) + _TINY)]
    table = np.concatenate([shape, h, [q, dq, *lines]])

    def slope(table, base, t):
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
