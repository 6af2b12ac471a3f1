import re

from examples import neyman_pearson, signed_regression


def test_signed_regression_matches_scipy(capsys):
    signed_regression.main()
    assert float(capsys.readouterr().out.split()[-1]) < 0.02


def test_neyman_pearson_matches_scipy(capsys):
    neyman_pearson.main()
    (loss, excess), (optimum, _) = (
        map(float, pair) for pair in re.findall(r"loss (\S+), constraint (\S+),", capsys.readouterr().out)
    )
    assert abs(loss - optimum) < 0.01
    assert abs(excess) < 0.002
