"""An estimator that is given a column of words names it, and the step that encodes it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator

import dbcd_sklearn
from dbcd_sklearn import Lasso, MPIBackend

NUMBERS = pa.table({"x": np.arange(12.0), "city": np.arange(12) % 3})
WORDS = NUMBERS.set_column(1, "city", [["1.5", None, "Bern"] * 4])
Y = np.arange(12) % 2
CAUSE = r"Column 'city' holds words, such as 'Bern'.*TableEncoder"
FORMS = {
    "pandas": WORDS.to_pandas(),
    "objects": WORDS.to_pandas().astype(object),
    "categorical": WORDS.to_pandas().astype({"city": "category"}),
    "nullable": WORDS.to_pandas().convert_dtypes(),
    "dates beside": WORDS.to_pandas().assign(x=pd.Timestamp(0)),
    "polars": pl.from_arrow(WORDS),
    "enum": pl.from_arrow(WORDS).cast({"city": pl.Enum(["1.5", "Bern"])}),
    "arrow": WORDS,
    "batch": WORDS.to_batches()[0],
    "views": pa.table(pl.from_arrow(WORDS)),
    "dictionary": WORDS.set_column(1, "city", WORDS["city"].dictionary_encode()),
}
ESTIMATORS = [
    each
    for each in (getattr(dbcd_sklearn, name) for name in dbcd_sklearn.__all__)
    if isinstance(each, type) and issubclass(each, BaseEstimator) and hasattr(each, "predict")
]


@pytest.mark.parametrize("X", FORMS.values(), ids=FORMS)
def test_fit_and_predict_name_the_column(X):
    with pytest.raises(ValueError, match=CAUSE):
        Lasso().fit(X, Y)
    with pytest.raises(ValueError, match=CAUSE):
        Lasso().fit(NUMBERS, Y).predict(X)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_estimator_names_the_column(kind):
    model = kind(Lasso()) if kind is dbcd_sklearn.PathSearchCV else kind()
    with pytest.raises(ValueError, match=CAUSE):
        model.fit(FORMS["pandas"], Y)


def test_a_lazy_frame_is_refused_by_name():
    with pytest.raises(TypeError, match=r"X\.collect\(\)"):
        Lasso().fit(FORMS["polars"].lazy(), Y)


def test_numbers_in_text_are_read():
    frame = NUMBERS.to_pandas()
    model = Lasso(0.01).fit(frame, Y)
    assert_array_equal(model.predict(frame.astype(str)), model.predict(frame))


def test_words_on_one_rank_are_an_error_on_all(world):
    for form in ("pandas", "polars", "arrow"):
        with pytest.raises(ValueError, match=CAUSE):
            X = FORMS[form] if world.rank == 1 else NUMBERS
            Lasso(backend=MPIBackend(comm=world, partition="samples")).fit(X, Y)
