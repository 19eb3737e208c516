"""Text, dates and amounts as word processors and spreadsheets save them give the clean result."""

import pickle
from datetime import date, timedelta

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from table_user import LASSO, SVC, User

from dbcd_sklearn.datasets import load_table
from dbcd_sklearn.preprocessing import TableEncoder
from dbcd_sklearn.preprocessing.exporting import plain_encoder

DAYS = [date(2023, 11, 3) + timedelta(9 * k) for k in range(12)]
COUNTS = [(day - date(1899, 12, 30)).days for day in DAYS]
user = User()


def saved(name, values, header="x"):
    return user.save(name, f"{header};y\n" + "".join(f"{v};{k}\n" for k, v in enumerate(values)))


@pytest.mark.parametrize("options", ["", "--category x"])
def test_blanks_and_unseen_marks_make_no_other_category(options):
    spellings = ["a b", "a b", "a\xa0b", "a  b\u202f", "\u200ea\tb", "a \xadb", "\ufeffa\u3000b"]
    assert user.fit(saved("a.csv", [*spellings, "ab"]), f"{LASSO} {options}") == ""
    assert joblib.load("model")[0].categories_[0].tolist() == ["a b", "ab"]
    found = user.numbers(saved("b.csv", [*spellings, "ab"], header="\u200bX"))
    assert_allclose(found, [3] * 7 + [7], atol=1e-4)
    user.as_in_python(pd.DataFrame({"x": [*spellings, "ab"]}), found)


def test_curly_punctuation_makes_no_other_category_or_class():
    user.save("a.csv", "x,y\nl'a-b,so so\nl'a-b,so so\nl\u2019a\u2013b,so\xa0so\nc,no\nc,no\n")
    user.fit("a.csv", SVC)
    assert joblib.load("model")[0].categories_[0].tolist() == ["c", "l'a-b"]
    assert user.predict("a.csv") == (["so so"] * 3 + ["no"] * 2, "")


def test_a_stored_encoder_keeps_apart_the_blanks_that_it_was_fitted_with():
    frame = pd.DataFrame({"x": ["a b", "a\xa0b", "a  b"]})
    stored = TableEncoder(categories=["x"]).fit(pd.DataFrame({"x": ["a", "b"]}))
    stored.categories_[0][:] = ["a b", "a\xa0b"]
    del stored.caseless
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(stored))))
    for encoder in (loaded, loaded.to_sklearn()):
        assert encoder.transform(frame).toarray().tolist() == [[1, 0], [0, 1], [0, 0]]
    assert loaded.fit(frame).transform(frame).toarray().tolist() == [[1]] * 3


def test_counts_of_days_fit_as_dates_do_and_never_pass_for_them():
    found = []
    for own, other, cause in ((DAYS, COUNTS, "count of days"), (COUNTS, DAYS, "counts of days")):
        user.fit(saved("a.csv", own), f"{LASSO} --alpha 0.5")
        found.append(user.numbers("a.csv"))
        assert cause in user.run(f"predict model {saved('b.csv', other)}", 1)
    assert_allclose(*found, rtol=1e-9)
    for n_dates in (3, 6, 9):
        with pytest.raises(ValueError, match=r"counts? of days"):
            load_table(saved("c.csv", DAYS[:n_dates] + COUNTS[n_dates:]), "y")
    encoder = TableEncoder(times=["x"]).fit(pd.DataFrame({"x": DAYS}))
    with pytest.raises(ValueError, match="counts of days"):
        encoder.transform(pd.DataFrame({"x": COUNTS}))
    export, dates = plain_encoder(encoder), pd.DataFrame({"x": DAYS})
    assert export.transform(dates).ravel() == pytest.approx(encoder.transform(dates) @ [1])
    with pytest.raises(ValueError, match="45233 is not ISO8601"):
        export.transform(pd.DataFrame({"x": COUNTS}))


@pytest.mark.parametrize(
    "form",
    [
        "{0.day}. {0.month}. {0.year}",
        "{0.year}. {0.month}. {0.day}.",
        "{0.year}年{0.month}月{0.day}日",
        "{:%d%b%Y}",
        "{:%d/%b/%Y}",
        "{:%Y-%b-%d}",
        "{:%d\xa0%b\xa0%Y}",
    ],
)
def test_dates_of_other_places_and_programs(form):
    name = saved("a.csv", texts := list(map(form.format, DAYS)))
    assert load_table(name, "y")[0]["x"].dt.date.tolist() == DAYS
    user.fit(name, LASSO)
    user.as_in_python(pd.DataFrame({"x": texts}), user.numbers(name))


def test_months_in_another_language_are_refused_and_not_left_out():
    with pytest.raises(ValueError, match="'1 février 2024' in column 'x' is not a date"):
        load_table(saved("a.csv", [f"{k} février 2024" for k in range(1, 13)]), "y")


@pytest.mark.parametrize(
    "form", ["kr {}", "{}\xa0zł", "{}m²", "{} кг", "\u202a{}\u202c", "'{}", '="{}"']
)
def test_amounts_of_other_places(form):
    name = saved("a.csv", map(form.format, values := np.arange(12) + 0.25))
    assert_allclose(load_table(name, "y")[0]["x"], values)


@pytest.mark.filterwarnings("default")
def test_guarded_codes_stay_categories():
    user.fit(saved("a.csv", ['="007"', '="7"', '="70"']), LASSO)
    with pytest.warns(UserWarning, match="leading zeros"):
        assert load_table("a.csv", "y")[0]["x"].nunique() == 3
    assert_allclose(user.numbers("a.csv"), [0, 1, 2], atol=1e-4)


def test_digits_beside_an_open_class_are_categories_but_a_wide_range_is_refused():
    with pytest.warns(UserWarning, match="classes such as"):
        X, _ = load_table(saved("a.csv", ["0", "1", "2", "3+", "NA"]), "y")
    assert X["x"].dropna().tolist() == ["0", "1", "2", "3+"]
    with pytest.raises(ValueError, match=r"'90\+' in column 'x' is not a number"):
        load_table(saved("a.csv", ["7", "35", "61", "90+"]), "y")
