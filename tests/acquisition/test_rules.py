import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support import assert_refused, assert_same_maps, fit, run, save


def listed(folder, b, name="dwi", *options, **sidecars):
    """What `shells` makes of an image with these sidecars: (b, shape, volumes) for each shell, and stderr."""
    result = attempt(folder, b, name, *options, **sidecars)
    assert result.exit_code == 0, result.stderr
    return [(round(s["b"]), s["shape"], s["volumes"]) for s in json.loads(result.stdout)["shells"]], result.stderr


def attempt(folder, b, name="dwi", *options, volumes=None, **sidecars):
    for suffix, text in ({"bval": b} | sidecars).items():
        (folder / f"{name}.{suffix}").write_text(text)
    image = save(folder / f"{name}.nii", np.ones((1, 1, 1, volumes or len(b.split())), np.float32))
    return run("shells", image, "--json", *options, status=None)


@pytest.mark.parametrize(
    ("b", "expected"),
    [
        ("50 100 200", [50, 100, 200]),
        ("700 1400 10000", [700, 1400, 10000]),
        ("2985 2990 3005 3010 3010", [3000]),
        ("1000 0 0.001 5 15 1000", [5, 1000]),
        ("1000 1050 1100 1160 1210 1260", [1050, 1210]),
        ("0 1 2.5", [0, 1000, 2500]),
        ("0 1e9 2.5e9", [0, 1000, 2500]),
    ],
)
def test_grouping_and_units(tmp_path, b, expected):
    shells, messages = listed(tmp_path, b)
    assert [shell[0] for shell in shells] == expected
    assert ("--b-units" in messages) == ("2.5" in b)


def test_the_rules_can_be_overridden(tmp_path):
    assert len(listed(tmp_path, "2985 3010", "dwi", "--shell-tolerance", 10)[0]) == 2
    assert listed(tmp_path, "0 50", "dwi", "--b-units", "s/mm^2")[0][1][0] == 50


@pytest.mark.parametrize(
    ("name", "shape"),
    [("a_PTE_1", "planar"), ("sub-01_acq-ste_dwi", "spherical"), ("sub-STE_dwi", "linear"), ("SYSTEM", "linear")],
)
def test_shape_in_the_name(tmp_path, name, shape):
    shells, messages = listed(tmp_path, "1000", name)
    assert shells[0][1] == shape and ("in its name" in messages) == (shape != "linear")


def test_a_sidecar_beats_the_name_and_an_option_both(tmp_path):
    assert listed(tmp_path, "1000", "a_PTE", beta="0")[0][0][1] == "spherical"
    assert listed(tmp_path, "1000", "a_PTE", "--bdelta", "LTE", beta="0")[0][0][1] == "linear"


def test_plus_a_half_is_prolate_with_a_warning(tmp_path):
    shells, messages = listed(tmp_path, "1000", bdelta="0.5")
    assert shells[0][1] == "prolate" and "planar encoding is -0.5" in messages


def test_zero_vectors(tmp_path):
    shells, messages = listed(tmp_path, "0 1000 1000 1000", bvec="nan 1 0 0\nnan 0 1 0\nnan 0 0 0")
    assert shells == [(0, "baseline", 1), (1000, "linear", 2)] and "left out volume 4" in messages
    shells, messages = listed(tmp_path, "0 1000 1000 1000", "STE", bvec="0 0 0 0\n" * 3)
    assert shells[1] == (1000, "spherical", 3) and "left out" not in messages
    _, messages = listed(tmp_path, "0 1000 1000 1000", bvec="0 1 0 0\n" + "0 0 0 0\n" * 2)
    assert "say so with --bdelta" in messages


@pytest.mark.parametrize(
    ("b", "sidecars", "phrases"),
    [
        ("0 1000", {"volumes": 3}, ("dwi.bval", "2 entries", "3 volumes")),
        ("0\n-1000\n", {}, ("dwi.bval, row 2", "negative")),
        ("0\nnan\n", {}, ("dwi.bval, row 2", "missing")),
        ("0\n1000\nlost\n", {}, ("dwi.bval, row 3", "lost")),
        ("n/a\n1000\n", {}, ("dwi.bval, row 1", "n/a")),
        ("#DIV/0!\n1000\n", {}, ("dwi.bval, row 1", "#DIV/0!")),
        ("lost\n1000\n", {}, ("dwi.bval", "below the title 'lost'")),
        ("0 1000", {"bdelta": "1\n(0.5)\n"}, ("dwi.bdelta, row 2", "not a number")),
        ("0,,1000", {"volumes": 3}, ("dwi.bval, row 1, column 2", "missing")),
        ("0,1000", {"volumes": 2}, ("dwi.bval", "two ways")),
        ("0 500 1,000", {}, ("dwi.bval", "two ways")),
        ("", {"volumes": 1}, ("dwi.bval", "no numbers")),
        ("0 1000", {"bdelta": "1\n1.2\n"}, ("dwi.bdelta, row 2", "between -0.5 and 1")),
        ("0 1000", {"bdelta": "-1"}, ("dwi.bdelta", "between -0.5 and 1")),
        ("0 1000", {"bvec": "1 0 0\n"}, ("dwi.bvec", "1 entries")),
        ("0 1000", {"bvec": "0 0 0\nnan 0 0\n"}, ("dwi.bvec, row 2", "missing")),
        ("0 1000", {"json": '{"EchoTime": 90}'}, ("dwi.json", "seconds")),
        ("0 1000", {"json": "[1"}, ("dwi.json", "JSON")),
        (" ".join(str(700 * n) for n in range(1002)), {}, ("1,000 shells",)),
        ("1" + " " * 2**24, {}, ("dwi.bval", "16 MB")),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(tmp_path, b, sidecars, phrases):
    if len(b.split()) > 1000:
        assert_refused(attempt(tmp_path, b, "dwi", "--shell-tolerance", 10), *phrases)
    else:
        assert_refused(attempt(tmp_path, b, **sidecars), *phrases)


def test_imperfect_scanner_tensors_stay_one_axisymmetric_shell(tmp_path):
    rng, frames = np.random.default_rng(0), Rotation.random(60, 1).as_matrix()
    eigenvalues = np.repeat([[2000, 0, 0], [1000, 1000, 0], [1200, 600, 200]], 20, axis=0) + rng.uniform(0, 12, (60, 3))
    np.savetxt(tmp_path / "scan.btens", ((frames * eigenvalues[:, None]) @ frames.mT).reshape(-1, 9))
    shells = json.loads(run("shells", tmp_path / "scan.btens", "--json").stdout)["shells"]
    assert {shell["shape"]: shell["volumes"] for shell in shells} == {"linear": 20, "planar": 20, "triaxial": 20}


def test_hcp_file_names(scan, small_maps, tmp_path):
    scan.write(tmp_path / "data")
    for suffix in ("bval", "bvec"):
        (tmp_path / f"data.{suffix}").rename(tmp_path / f"{suffix}s")
    assert_same_maps(fit(tmp_path / "fit", tmp_path / "data.nii.gz"), small_maps)
