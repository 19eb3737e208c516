"""Columns in which nearly every row has its own value are left out, unless an option names them."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from rank_pool import N_RANKS
from table_user import LASSO, User, on_ranks


@pytest.fixture
def user():
    return User()


def table(n_rows=40, **columns):
    return pd.DataFrame({"x": np.arange(n_rows) % 3, "y": np.arange(n_rows), **columns})


def test_addresses_do_not_reach_the_model(user):
    addresses = [f"person{i % 37}@example.org" for i in range(40)]
    user.save("a.csv", table(mail=addresses).to_csv(index=False))
    for options in ("", "--cache cache", "--cache cache"):
        assert "column 'mail' is left out" in user.fit("a.csv", f"{LASSO} {options}")
        assert b"example.org" not in Path("model").read_bytes()
    assert len(user.numbers(user.save("b.csv", "x\n1\n"))) == 1
    assert user.fit("a.csv", f"{LASSO} --alpha 0.1 --category mail") == ""
    assert joblib.load("model")[0].categories_[0].tolist() == sorted(set(addresses))


@pytest.mark.parametrize("name", ["id", "ID", "user_id", "PassengerId", "userid", "rownames"])
def test_an_id_is_no_feature(user, name):
    user.save("a.csv", table(**{name: np.arange(40) + 2**60}).to_csv(index=False))
    assert f"column {name!r} is left out" in user.fit("a.csv", LASSO)
    assert joblib.load("model")[0].numbers == ("x",)
    assert user.fit("a.csv", f"{LASSO} --number {name}") == ""
    assert joblib.load("model")[0].numbers == ("x", name)


@pytest.mark.parametrize("n_rows", [40, 12_000])
def test_other_columns_stay(user, n_rows):
    rows = np.arange(n_rows)
    kept = {"paid": rows, "price_index": rows, "shop_id": rows // 2, "id": rows + 0.5}
    frame = table(n_rows, **kept, row=rows, pair=[f"p{i // 2}" for i in rows])
    user.fit(user.save("a.parquet", frame), f"{LASSO} --alpha 1e6")
    assert joblib.load("model").feature_names_in_.tolist() == ["x", *kept, "pair"]


def test_a_table_of_nothing_but_names_is_refused(user):
    user.save("a.parquet", table(x=[f"n{i}" for i in range(40)]))
    assert "give it to --category or --text" in user.run(f"fit a.parquet {LASSO} -o model", 1)


@pytest.mark.parametrize("world", [N_RANKS])
def test_ranks_that_each_hold_a_few_of_the_rows_agree(world, tmp_path):
    with on_ranks(world, tmp_path) as user:
        test_addresses_do_not_reach_the_model(user)
        test_an_id_is_no_feature(user, "id")
        test_other_columns_stay(user, 40)
