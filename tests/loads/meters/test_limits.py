import pytest

from simulator.errors import InputError
from simulator.loads.meters import records

TIMES = [f"2024-01-15 0{hour}:00" for hour in range(6)]


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(records, "MAX_STEPS", 4)
    monkeypatch.setattr(records, "MAX_VALUES", 7)


def file(header, form, times):
    return "\n".join([header, *(form.format(time) for time in times)])


@pytest.mark.parametrize(
    ("header", "form", "message"),
    [
        ("time,a", "{},1", "line 7: .* 6 steps of 1h and 6 values"),
        ("Export\ntime,a", "\n{},1", "line 14: .* 6 steps of 1h and 6 values"),
        ("time,a,b,other", "{},1,2,0.5", "line 7: .* 6 steps of 1h and 12 values"),
    ],
)
def test_too_many_rows_are_refused(read, header, form, message):
    with pytest.raises(InputError, match=f"m.csv, {message}. The limits are 4 and 7"):
        read(file(header, form, TIMES))


@pytest.mark.parametrize(
    ("header", "form", "keys"),
    [
        ("time,a", "{},1\n\n,\n# remark\ntime,a", {}),
        ("time,a", "{0},1\n{0},2", {"duplicates": "first"}),
        ("time,customer,load", "{0},a,1\n{0},x,2", {}),
        ("time,kind,a", "{0},in,1\n{0},out,2", {"where": {"kind": "in"}}),
        ("time,a,note", '{},1,"see\n2.5"', {}),
    ],
)
def test_more_lines_than_steps_are_read_up_to_the_limit(read, header, form, keys):
    assert read(file(header, form, TIMES[:4]), **keys).power.tolist() == [[1]] * 4
    with pytest.raises(InputError, match="The limits are 4 and 7"):
        read(file(header, form, TIMES[:5]), **keys)


def test_customers_that_were_not_found_are_not_taken_for_too_many_steps(read):
    with pytest.raises(InputError, match='customer_column = "flat"'):
        read(file("time,flat,a", "{0},1,0.5\n{0},2,0.5", TIMES[:4]))
