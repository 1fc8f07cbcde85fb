import pytest

import torchsec as ts
from torchsec.cli import main

START = "problem: mimo-wiretap\nfields:\n"


def repeated(entry):
    levels = (f"  a{k + 1}: &a{k + 1} {entry(', '.join([f'*a{k}'] * 10))}\n" for k in range(12))
    return "  a0: &a0 {x: 1}\n" + "".join(levels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("  power: &a [*a]", "holds itself"),
        ("  power: " + "[" * 40 + "]" * 40, "more than 32 levels"),
        ("  power: " + "[" * 5000 + "]" * 5000, "more than 32 levels"),
        (repeated("[{}]".format), "aliases expand it"),
        (repeated("{{<<: [{}]}}".format), "aliases expand it"),
    ],
    ids=["circle", "deep", "deeper than the parser", "lists", "merges"],
)
def test_a_config_past_the_limits_is_refused(tmp_path, text, message):
    (tmp_path / "config.yaml").write_text(START + text)
    with pytest.raises(ts.InputError, match=message):
        ts.configs.load(tmp_path / "config.yaml")


def test_so_are_a_mapping_and_a_flag(capsys):
    fields = {}
    fields["power"] = fields
    with pytest.raises(ts.InputError, match="holds itself"):
        ts.configs.load({"problem": "mimo-wiretap", "fields": fields})
    with pytest.raises(SystemExit):
        main(["compare", "wiretap", "--set", "fields.power=&a [*a]"])
    assert "holds itself" in capsys.readouterr().err


def test_a_prior_cannot_be_its_own_config(tmp_path):
    (tmp_path / "mine.yaml").write_text("problem: pilots-ris-downlink\nfields: {prior: mine.yaml}")
    with pytest.raises(ts.InputError, match="leads back to itself"):
        ts.configs.load(tmp_path / "mine.yaml").scenario()
