"""What differs among the releases of scikit-learn that the tests use as oracles."""

import sklearn
from sklearn.linear_model import LassoCV

#: The major and minor version.
SKLEARN = tuple(int(part) for part in sklearn.__version__.split(".")[:2])
#: The argument of the CV classes that takes the number of strengths.
N_ALPHAS = "n_alphas" if "n_alphas" in LassoCV().get_params() else "alphas"
