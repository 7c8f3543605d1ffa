"""Tests of the errors for missing optional libraries, and of minionpy's isolation from other extensions."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from bio_bench import StudyError, compare
from problems import cec_bbob, get_problem
from pymoo_bio import Menagerie, sampler_of
from pymoo_bio._utils.optional_dependencies import MAX_PYTHON_VERSIONS
from tests.helpers.common import skip_unless_installed

USE_MATPLOTLIB = """
import io
import matplotlib.pyplot as plt
plt.contourf([[0, 1], [1, 2]])
plt.title("text needs types that two extensions share")
plt.savefig(io.BytesIO(), format="png")
plt.savefig(io.BytesIO(), format="pdf")
"""
CHECK_EXCEPTION_TYPES = """
import contourpy, matplotlib.transforms, numpy, pytest
with pytest.raises(ValueError, match="must have shape"):
    matplotlib.transforms.Affine2D().rotate(1).transform_affine(numpy.zeros((2, 3)))
with pytest.raises(ValueError, match="upper_level must be larger"):
    contourpy.contour_generator(z=[[0, 1], [1, 2]]).filled(1, 0)
"""
EVALUATE_CEC_PROBLEM = """
from problems import get_problem
problem = get_problem("cec2022/f1")
assert problem.evaluate(problem.pareto_set()).item() == 300
"""
RUN_MINIONPY_BASELINE = """
from bio_bench import compare
assert compare("LSHADE", "classic/f1", budget=50, runs=1)["error"].tolist() == [""]
"""
IMPORT_IN_THREAD = """
import threading
import problems.registry
threading.Thread(target=__import__, args=["contourpy"]).start()
"""
PRELUDES = {"none": "", "partial": "import matplotlib.ft2font", "all": USE_MATPLOTLIB, "concurrent": IMPORT_IN_THREAD}


@skip_unless_installed("minionpy")
@pytest.mark.parametrize("use_minionpy", [EVALUATE_CEC_PROBLEM, RUN_MINIONPY_BASELINE], ids=["problem", "baseline"])
@pytest.mark.parametrize("prelude", PRELUDES.values(), ids=PRELUDES)
def test_minionpy_does_not_affect_extensions_imported_before_or_after_it(prelude, use_minionpy):
    script = "\n".join([prelude, use_minionpy, USE_MATPLOTLIB, CHECK_EXCEPTION_TYPES, use_minionpy])
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr


@skip_unless_installed("minionpy")
def test_study_of_cec_problem_writes_report_in_new_process(tmp_path):
    arguments = ["compare", "--algorithms", "SDARO", "--problems", "cec2017/f1", "--budget", "200", "--runs", "2"]
    subprocess.run([sys.executable, "-m", "bio_bench", *arguments, "--jobs", "1", "--out", tmp_path], check=True)
    assert "cec2017/f1" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("package", "use_feature", "error_type", "extra"),
    [
        ("minionpy", lambda: get_problem("cec2022/f1"), ImportError, "suites"),
        ("minionpy", lambda: compare("LSHADE", "classic/f1"), StudyError, "suites"),
        ("cocoex", lambda: get_problem("bbob/f1"), ImportError, "suites"),
        ("cantera", lambda: get_problem("simulations/igniter"), ImportError, "simulations"),
        ("egobox", lambda: compare("Egobox"), StudyError, "peers"),
        ("fcmaes", lambda: compare("BiteOpt"), StudyError, "biteopt"),
        ("torch", lambda: compare("OptunaGP"), StudyError, "optuna-gp"),
        ("distributed", lambda: compare("GA", scheduler="tcp://127.0.0.1:1"), StudyError, "cluster"),
        ("optuna", lambda: sampler_of(Menagerie()), ImportError, "optuna"),
    ],
)
def test_missing_package_error_names_package_and_extra(package, use_feature, error_type, extra, monkeypatch):
    cec_bbob._load_native_function.cache_clear()
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(error_type) as exception_info:
        use_feature()
    assert f"needs {package}" in str(exception_info.value)
    assert f'pip install ".[{extra}]"' in str(exception_info.value)


@pytest.mark.parametrize(
    ("minor_version", "expected"), [(14, "comes with the extra"), (15, r"3\.15\. Use Python 3\.14")]
)
def test_missing_package_error_names_python_version_if_there_is_no_build(minor_version, expected, monkeypatch):
    monkeypatch.setitem(sys.modules, "cantera", None)
    monkeypatch.setattr(sys, "version_info", (3, minor_version, 0))
    with pytest.raises(ImportError) as exception_info:
        get_problem("simulations/igniter")
    exception_info.match(expected)


@pytest.mark.parametrize("minor_version", [14, 15, 16])
def test_max_python_versions_match_markers_in_pyproject(minor_version):
    pyproject = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    extras = pyproject["project"]["optional-dependencies"]
    requirements = [Requirement(line) for extra in extras.keys() - {"test"} for line in extras[extra]]
    omitted_packages = {
        requirement.name.removesuffix("BBO")  # PyNomadBBO installs the module PyNomad
        for requirement in requirements
        if requirement.marker and not requirement.marker.evaluate({"python_version": f"3.{minor_version}"})
    }
    assert omitted_packages == {name for name, version in MAX_PYTHON_VERSIONS.items() if (3, minor_version) > version}
