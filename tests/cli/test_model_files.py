"""Loading a model runs no code of the file's choosing, and every model of the command loads."""

import io
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.pipeline import Pipeline

from dbcd_sklearn import Lasso, LogisticRegression, matrices
from dbcd_sklearn.cli import unpickling
from dbcd_sklearn.cli.models import MODELS
from dbcd_sklearn.preprocessing import TfidfVectorizer

STORED = Path(__file__).parents[1] / "stored"
RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3))
Y = X @ [1, -2, 0.5]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


class Marker:
    """Leaves a file in the current folder when it is unpickled."""

    def __reduce__(self):
        return leave_mark, ()


def leave_mark():
    Path("mark").touch()


class Call:
    """Is pickled as a call, whose result is given a state."""

    def __init__(self, *reduced):
        self.reduced = reduced

    def __reduce__(self):
        return self.reduced


def holding(**attributes):
    model = Lasso(0.01).fit(X, Y)
    vars(model).update(zero_based_=True, **attributes)
    return model


def reloaded(value, dump=joblib.dump, **options):
    dump(value, file := io.BytesIO(), **options)
    return unpickling.load(io.BytesIO(file.getvalue()))


def contents(value):
    """A model as nested plain values, with the type of each."""
    if isinstance(value, np.ndarray):
        return type(value), value.dtype, value.shape, contents(value.tolist())
    if isinstance(value, list | tuple):
        return type(value), [contents(each) for each in value]
    if isinstance(value, dict):
        return {key: contents(each) for key, each in value.items()}
    is_object = hasattr(value, "__dict__") and not isinstance(value, type)
    return type(value), contents(vars(value)) if is_object else value


def assert_loads_as_joblib_does(path):
    with open(path, "rb") as file:
        assert_equal(contents(unpickling.load(file)), contents(joblib.load(path)))


@pytest.mark.parametrize(
    "command",
    [
        "show model",
        "predict model rows",
        "evaluate model rows",
        "export model -o out",
        "fit rows --model lasso --alpha 0.01 --init model -o out",
    ],
)
def test_no_command_runs_a_files_code_unless_it_is_trusted(dbcd, command):
    dump_svmlight_file(X, Y, "rows")
    joblib.dump(holding(extra=Marker()), "model")
    error = dbcd(command, 1).err
    assert ("test_model_files.leave_mark" in error, "--trust" in error) == (True, True)
    assert sorted(path.name for path in Path().iterdir()) == ["model", "rows"]
    dbcd(f"{command} --trust")
    assert Path("mark").exists()


@pytest.mark.parametrize(
    ("dump", "options"),
    [(joblib.dump, {}), (joblib.dump, {"compress": 3}), (pickle.dump, {"protocol": 2})],
)
@pytest.mark.parametrize(
    "value",
    [
        Marker(),
        Pipeline([("model", holding(extra={"deep": [Marker()]}))]),
        holding(classes_=np.array(["a", Marker()], object)),
        holding(classes_=np.array([None, holding(extra=np.array([Marker()]))], object)),
    ],
    ids=["alone", "in a listed class", "in an object array", "in an array in an array"],
)
def test_an_unlisted_name_is_refused_wherever_it_is(value, dump, options):
    with pytest.raises(unpickling.Untrusted, match="leave_mark"):
        reloaded(value, dump, **options)
    assert not Path("mark").exists()


@pytest.mark.parametrize(
    "name", ["dbcd_sklearn show_versions", "dbcd_sklearn Lasso.fit", "numpy load", "this s"]
)
def test_the_list_is_exact_and_nothing_else_is_imported(name, capsys):
    with pytest.raises(unpickling.Untrusted):
        unpickling.load(io.BytesIO(b"\x80\x04c%s\n." % name.replace(" ", "\n").encode()))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (Call(np.ndarray, ((1,), np.dtype(object), bytes(8))), "not callable"),
        (Call(np.float64(0).__reduce__()[0], (np.dtype(object), bytes(8))), "reshape"),
        (Call(np.zeros(1).__reduce__()[0], (), (1, (9,), np.dtype(object), False, [1])), "reshape"),
        (np.zeros(1, [("a", object)]), "an array of the type V8"),
        (holding(__array_interface__={}), "sets __array_interface__"),
        (TfidfVectorizer(input="filename"), "sets input"),
        (sparse.csr_array(X), "scipy.sparse"),
    ],
)
def test_listed_names_give_no_way_to_memory_or_files(value, cause):
    with pytest.raises((unpickling.Untrusted, TypeError, ValueError), match=cause):
        reloaded(value, pickle.dump)


def test_a_dtype_cannot_hide_that_it_holds_objects():
    hiding = Call(np.dtype, ("O8", False, True), (3, "|", None, None, None, -1, -1, 0))
    assert reloaded(hiding).hasobject


def test_a_table_in_the_models_place_is_not_offered_trust(dbcd):
    Path("rows.csv").write_text("city,y\nLyon,1\n")
    error = dbcd("show rows.csv", 1).err
    assert ("cannot be loaded as a model" in error, "--trust" in error) == (True, False)


def test_a_listed_class_cannot_be_changed():
    sets_mark = b"\x80\x02cdbcd_sklearn\nLasso\nN}Vmark\nK\x01s\x86b."
    with pytest.raises(unpickling.Untrusted, match="a change to"):
        unpickling.load(io.BytesIO(sets_mark))
    assert not hasattr(Lasso, "mark")


def test_too_few_coefficients_are_not_read_past_their_end():
    model = LogisticRegression().fit(X, np.arange(60) % 3)
    model.coef_ = model.coef_[:, :2]
    with pytest.raises(ValueError, match="2 coefficients do not fit 3 columns"):
        model.predict(matrices.hstack([X]))


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
@pytest.mark.parametrize("dump", [joblib.dump, pickle.dump])
def test_arrays_come_back_as_they_were(dump, protocol):
    kinds = ["?", "i1", "u8", "f2", "f4", "f8", "U3", "S2", "M8[ns]", "m8[5s]", "O"]
    whole = RNG.integers(0, 99, (3, 4))
    arrays = [whole.astype(kind, order) for kind in kinds for order in "CF"]
    values = [*arrays, *(a[:0] for a in arrays), *(a[0, 0] for a in arrays), np.str_("")]
    values += [np.array(1.5), np.ma.array(whole, mask=whole > 50)]
    assert_equal(contents(reloaded(values, dump, protocol=protocol)), contents(values))
    assert_equal(reloaded(whole.astype(">f8"), dump, protocol=protocol), whole)


def test_every_stored_model_loads_as_joblib_loads_it():
    paths = [*STORED.rglob("*.joblib"), *STORED.rglob("*.pkl")]
    assert len(paths) > 100
    for path in paths:
        if path.stem != "path":  # A path is no model.
            assert_loads_as_joblib_does(path)


def test_an_old_model_loads_once_it_is_saved_again():
    joblib.dump(joblib.load(STORED / "tables" / "model.joblib"), "again")
    assert_loads_as_joblib_does("again")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MODELS)
def test_every_model_that_the_command_fits_loads(dbcd, name):
    frame = pd.DataFrame({"x": X[:, 0], "gappy": np.where(X[:, 1] > 1, np.nan, X[:, 1])})
    frame.assign(
        id=np.arange(60),
        city=RNG.choice(["Lyon", "Metz"], 60),
        share=[f"{k}%" for k in RNG.integers(0, 9, 60)],
        day=[f"{k}/01/2024" for k in RNG.integers(1, 29, 60)],
        note=RNG.choice(["good film", "bad film", "good plot"], 60),
        w=1 + np.arange(60) % 2,
        event=np.arange(60) % 3 > 0,
        y=1 + (X[:, 0] > 0),
    ).to_csv("rows.csv", index=False)
    columns = {"cox": "y --event event", "poisson": "y --exposure w", "svc": "city --float32"}
    target = "y,x" if name.startswith("multi-task") else columns.get(name, "y --weight w")
    search = "--cv 2 --tol 0.01" + " --tune" * (not name.endswith("-cv"))
    search *= name != "linear"
    dbcd(f"fit rows.csv --target {target} --text note --model {name} {search} -o model")
    assert_loads_as_joblib_does("model")


def test_a_model_of_other_classes_predicts_once_it_is_trusted(dbcd):
    dump_svmlight_file(X, Y, "rows")
    dbcd("fit rows --model lasso --alpha 0.01 -o model")
    dbcd("export model -o plain")
    assert "sklearn.linear_model" in dbcd("predict plain rows --zero-based yes", 1).err
    found = dbcd("predict plain rows --zero-based yes --trust").out
    assert_allclose(np.loadtxt(found.split()), joblib.load("model").predict(X))
    assert "--init" in dbcd("fit rows --model lasso --trust -o model", 2).err
