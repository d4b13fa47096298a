import pytest
from click.testing import CliRunner

from distcar.cli.main import main
from distcar.errors import InputError
from distcar.service.calls.tokens import Tokens
from distcar.service.refusals import Refusal
from distcar.service.settings import Limits, Settings


@pytest.mark.parametrize("listen", ["0.0.0.0:50051", "[::]:50051", "distcar.example:50051"])
def test_listening_beyond_loopback_takes_tokens_or_a_flag(tmp_path, listen):
    with pytest.raises(InputError, match="--allow-anonymous"):
        Settings(tmp_path, listen=listen)
    assert Settings(tmp_path, listen=listen, allow_anonymous=True).listen == listen
    assert Settings(tmp_path, listen=listen, tokens=tmp_path / "tokens").listen == listen


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--listen", "50051"], "HOST:PORT"),
        (["--limit", "tree=5"], "Did you mean 'trees'"),
        (["--limit", "trees=many"], "whole number"),
        (["--tls-cert", __file__], "both --tls-cert and --tls-key"),
        (["--tls-cert", __file__, "--tls-key", __file__], "not a PEM certificate"),
        (["--tokens", __file__], "Line 1 of"),
        (["--ray", "somewhere"], "local, auto or"),
        (["--data-root", "/"], "inside --data-root"),
    ],
)
def test_wrong_flags_are_refused_before_anything_starts(tmp_path, flags, message, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("distcar.service.server.log_to_stderr", lambda: None)
    result = CliRunner().invoke(main, ["serve", "--state", str(tmp_path / "state"), *flags])
    assert (result.exit_code, message in result.output) == (2, True), result.output
    assert not (tmp_path / "state").exists()


def test_limits_are_read_from_flags():
    assert Limits.parse(["trees=5", "upload-bytes=7"]) == Limits(trees=5, upload_bytes=7)


def test_a_token_can_be_replaced_while_the_server_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("distcar.service.calls.tokens.REREAD_SECONDS", 0)
    path, old, new = tmp_path / "tokens", "a" * 16, "b" * 16
    path.write_text(f"# one line for each client\nnorth:{old}\n")
    tokens = Tokens(path)
    path.write_text("half a li")
    assert tokens.owner(f"Bearer {old}") == "north"
    path.write_text(f"north:{new}\n")
    assert tokens.owner(f"bearer {new}") == "north"
    with pytest.raises(Refusal, match="does not know this token"):
        tokens.owner(f"Bearer {old}")


@pytest.mark.parametrize("text", ["north:short-secret", f"north:{'s' * 16}\nsouth:{'s' * 16}"])
def test_weak_or_shared_tokens_are_refused_without_being_quoted(tmp_path, text):
    (tmp_path / "tokens").write_text(text)
    with pytest.raises(InputError, match="Line") as caught:
        Tokens(tmp_path / "tokens")
    assert text.rpartition(":")[2] not in str(caught.value)
