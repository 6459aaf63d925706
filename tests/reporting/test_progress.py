from sklearn_mlsparse._reporting.progress import progress


def test_silent_unless_verbose(capsys):
    with progress(0, "Screening", total=2) as stage:
        stage.advance(line="cycle 1")
    assert capsys.readouterr() == ("", "")


def test_verbose_shows_a_bar_and_lines(capsys):
    with progress(1, "Screening", total=2, unit="tile") as stage:
        stage.advance(line="cycle 1")
        stage.advance()
    lines, bar = capsys.readouterr()
    assert lines == "cycle 1\n"
    assert "Screening" in bar and "0/2" in bar
