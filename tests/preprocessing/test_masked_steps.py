"""A step refuses masked entries, which scikit-learn would read as values."""

import numpy as np
import pytest

from dbcd_sklearn import preprocessing


@pytest.mark.parametrize(
    "name", ["StandardScaler", "MaxAbsScaler", "OneHotEncoder", "TfidfTransformer"]
)
def test_masked_entries_are_refused(name):
    X, step = np.arange(6.0).reshape(3, 2), getattr(preprocessing, name)()
    masked = np.ma.masked_equal(X, 3)
    for call in (step.fit(X).transform, step.fit, step.fit_transform):
        with pytest.raises(ValueError, match="X has masked entries"):
            call(masked)
