"""New rows are read as those of training were, and each gets its prediction."""

from datetime import date, datetime
from uuid import UUID

import joblib
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from rank_pool import N_RANKS
from table_user import LASSO, LONG, User, on_ranks


@pytest.fixture
def user():
    return User()


@pytest.mark.parametrize("separator", [",", "\t"])
def test_each_record_gets_one_prediction(user, separator):
    user.fit(user.save("a.csv", "a,b,y\n1,0,1\n3,0,3\n2,1,2\n"), LASSO)
    content = "a,b\n,\n1,0\n\n" + ",\n" * 20 + '"",""\n3,0\n' + ",\n\n" * 20
    name = user.save("b.csv", content.replace(",", separator))
    assert_allclose(user.numbers(f"{name} {name}"), [2, 1, *[2] * 21, 3] * 2, atol=1e-4)


def test_a_record_that_is_empty_only_in_the_models_columns_is_no_padding(user):
    user.fit(user.save("a.csv", "a,y\n1,1\n3,3\n"), LASSO)
    for content in ("a,id\n1,x\n,y\n,\n", 'a\n1\n""\n\n'):
        assert_allclose(user.numbers(user.save("b.csv", content)), [1, 2], atol=1e-4)
    lines, messages = user.predict(user.save("b.csv", "id,a\nx,1\ny,3\n,\nTotal,4\n,\n"))
    assert len(lines) == 2
    assert "line 5: the row holds the totals" in messages


def test_a_unit_that_training_lacked_is_refused(user):
    user.fit(user.save("a.csv", "a,y\n5,5\n7,7\n"), LASSO)
    for value, unit in [("5%", "%"), ("5 k", "k")]:
        user.save("b.csv", f"a\n{value}\n")
        assert f"has the unit {unit!r}, but the column" in user.run("predict model b.csv", 1)
    assert_allclose(user.numbers(user.save("b.csv", "a\n$6\n")), [6], atol=1e-4)


def test_what_a_file_leaves_open_is_read_as_in_training(user):
    user.fit(user.save("a.csv", "day,y\n01/12/2017,1\n25/12/2017,25\n"), LASSO)
    for content in ("day\n02/12/2017\n", "day,other\n12/02/2017,12/25/2017\n"):
        assert_allclose(user.numbers(user.save("b.csv", content)), [2], atol=1e-3)
    lines, _ = user.predict(user.save("b.csv", "day\n12/02/2017\n"), "--day-first no")
    assert float(lines[0]) == pytest.approx(2, abs=1e-3)

    user.fit(user.save("a.csv", "x;y\n1,5;1,5\n2.000;2000\n"), LASSO)
    assert_allclose(user.numbers(user.save("b.csv", "x\n1.234\n")), [1234], atol=0.1)
    assert_allclose(user.numbers(user.save("b.csv", "x,id\n1.234,a\n")), [1.234], atol=0.1)


@pytest.mark.parametrize("separator", ",\t;")
@pytest.mark.parametrize("role", ["--category", "--ignore"])
def test_a_list_in_one_column_does_not_change_the_prices_in_another(user, separator, role):
    frame = pd.DataFrame({"tags": ["1,2"] * 3, "price": [1.299, 2.499, 3.5], "y": [1, 2, 3]})
    user.fit(user.save("a.csv", frame.to_csv(sep=separator, index=False)), f"{LASSO} {role} tags")
    assert joblib.load("model")[0].mean_ == pytest.approx([frame["price"].mean()])
    alone = user.numbers(user.save("b.csv", frame[:1].to_csv(sep=separator, index=False)))
    assert_allclose(alone, user.numbers("a.csv")[:1])


def test_long_numbers_and_far_dates_are_features(user):
    far = [datetime(2000, 1, 1), datetime(9999, 12, 31), None, datetime(1, 1, 1)]
    columns = {f"n{j}": v for j, v in enumerate(LONG.values())} | {"day": far, "y": [1, 2, 3, 4]}
    user.fit(user.save("a.parquet", columns), f"{LASSO} --alpha 1e-3")
    assert joblib.load("model")[0].numbers == ("n0", "n1", "n2", "n3")
    assert_allclose(user.numbers("a.parquet"), [1, 2, 3, 4], atol=0.02)


def test_a_percentage_without_its_sign_is_refused(user):
    user.fit(user.save("a.csv", "a,y\n5%,5\n7%,7\n"), LASSO)
    assert_allclose(user.numbers(user.save("b.csv", "a\n6%\n")), [6], atol=1e-4)
    assert "'%'" in user.run("predict model -o out " + user.save("b.csv", "a\n5\n"), 1)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%Y%m%d"])
def test_a_frames_dates_are_read_as_in_training(user, form):
    days = [f"{date(2024, 1, day):{form}}" for day in (1, 25, 12, 2)]
    user.fit(user.save("a.csv", f"day,y\n{days[0]},1\n{days[1]},25\n"), LASSO)
    found = user.numbers(user.save("b.csv", f"day,id\n{days[2]},a\n{days[3]},b\n,c\n"))
    assert_allclose(found, [12, 2, 13], atol=1e-3)
    written = pd.Series(["2024-01-12", "2024-01-02", None])
    for column in (pd.read_csv("b.csv")["day"], written, pd.to_datetime(written)):
        user.as_in_python(pd.DataFrame({"day": column}), found)


def test_kept_ids_are_as_they_were(user):
    ids = ["Zu\u0308rich", "Z\u00fcrich"]
    user.fit(user.save("a.csv", f"id,y\n{ids[0]},1\nBern,2\n"), LASSO)
    user.save("b.csv", "id,other\n" + "".join(f"{each},{each}\n" for each in ids))
    lines, _ = user.predict("b.csv", "--keep id --keep other")
    assert [line.split(",")[:2] for line in lines[1:]] == [[each, each] for each in ids]
    if hasattr(pa, "uuid"):
        uuids = pa.array([UUID(int=5).bytes, None], pa.uuid())
        lines, _ = user.predict(user.save("b.parquet", {"id": ids, "u": uuids}), "--keep u")
        assert [line.split(",")[0] for line in lines[1:]] == [str(UUID(int=5)), ""]


@pytest.mark.parametrize("world", [N_RANKS])
def test_ranks_that_each_hold_a_few_of_the_rows_agree(world, tmp_path):
    with on_ranks(world, tmp_path) as user:
        test_each_record_gets_one_prediction(user, ",")
        test_a_percentage_without_its_sign_is_refused(user)
        test_a_frames_dates_are_read_as_in_training(user, "%d/%m/%Y")
        test_kept_ids_are_as_they_were(user)
