import pytest

import simulator
from simulator.cli import main
from simulator.scenario.document import check_shape

HUGE = {
    "dotted key": (".".join(["a"] * 40_000) + " = 1", "too many parts"),
    "quoted parts": (" . ".join(['"a"'] * 40_000) + " = 1", "too many parts"),
    "table name": ("[" + ".".join(["a"] * 40_000) + "]", "too many parts"),
    "integer": ("seed = " + "9" * 5_000, "100 characters"),
    "hexadecimal": ("seed = 0x" + "f" * 5_000, "100 characters"),
    "arrays": ("seed = " + "[" * 5_000 + "]" * 5_000, "too many brackets"),
    "inline tables": ("seed = " + "{a=" * 5_000 + "1" + "}" * 5_000, "too many brackets"),
    "values": ("seed = [" + "1," * 600_000 + "]", "500,000 keys and values"),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_file_or_a_setting_past_a_limit_is_refused_by_name(tmp_path, capsys, name):
    text, cause = HUGE[name]
    (path := tmp_path / "huge.toml").write_text(f"description = 'x'\n{text}\n")
    assert main(["check", str(path)]) == 2
    message = capsys.readouterr().err
    assert cause in message and ("huge.toml, line 2" in message or name == "values")
    assert main(["check", "masked", "--set", text if "=" in text else f"{text}=1"]) == 2
    assert len(capsys.readouterr().err) < 400


def test_text_and_comments_may_hold_anything():
    junk = "a." * 50 + "[" * 50 + "9" * 500
    lines = [f'a = "\\"{junk}"', f"b = '{junk}'  # {junk}", f'c = """\n"{junk}\n"""']
    check_shape("\n".join(lines), "fine.toml")
    with pytest.raises(simulator.InputError, match="line 6"):
        check_shape("\n".join([*lines, junk]), "bad.toml")


@pytest.mark.parametrize("value", [10**5_000, "9" * 5_000 + "d"], ids=["number", "duration"])
def test_huge_values_from_python_are_refused(value):
    with pytest.raises(simulator.InputError):
        simulator.check("masked", overrides={"time.step": value})


def test_a_dict_that_holds_itself_is_refused():
    data = {"feeder": {"source": "radial15"}}
    data["run"] = data
    with pytest.raises(simulator.InputError, match="nests at most"):
        simulator.check(data)
