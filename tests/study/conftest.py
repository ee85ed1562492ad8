import pytest

from tests.support import Scan, run

NAMES = ("=1+1", "<img src=x onerror=alert(1)>", "s 02 [é]", "s01", *(f"s{number:02}" for number in range(3, 15)))


def make_study(root, small, names=NAMES):
    scan = Scan(small)
    for index, name in enumerate(names):
        scan.data = scan.data ** (1 + index / 200)
        scan.write(root / name / "dwi")
    return root


@pytest.fixture(scope="session")
def study(small, tmp_path_factory):
    """Plain folders with different scans. Tests leave it as it is."""
    return make_study(tmp_path_factory.mktemp("study"), small)


@pytest.fixture(scope="session")
def serial(study, tmp_path_factory):
    output = tmp_path_factory.mktemp("serial")
    run("batch", study, "-o", output)
    return output
