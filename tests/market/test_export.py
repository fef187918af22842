import pandas as pd
import pytest
from numpy.testing import assert_allclose

from plmp_gym import PLMPError
from plmp_gym.market.export import exported_files


def test_tables_written_in_pieces_are_the_whole_ones(reference_market, tmp_path, monkeypatch):
    market = reference_market("congested")
    whole = market.to_csv(tmp_path / "whole")
    monkeypatch.setattr("plmp_gym.market.export._NUMBERS_AT_ONCE", 23 * len(market.buses))
    pieces = market.to_csv(tmp_path / "pieces")
    assert sorted(pieces) == sorted(exported_files(tmp_path / "pieces"))
    for one, other in zip(whole, pieces, strict=True):
        pd.testing.assert_frame_equal(pd.read_csv(one), pd.read_csv(other), atol=1e-9)
    written = pd.read_csv(tmp_path / "pieces" / "voltage_std.csv", index_col=0)
    assert_allclose(written, market.std("voltage"), atol=1e-9)


def test_too_many_numbers_are_refused_at_once(reference_market, tmp_path, monkeypatch):
    monkeypatch.setattr("plmp_gym.market.export.MAX_NUMBERS", 1000)
    with pytest.raises(PLMPError, match="--day"):
        reference_market("congested").to_csv(tmp_path)
    assert not list(tmp_path.iterdir())
