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


def test_the_time_left_follows_the_rate_at_which_the_error_falls(monkeypatch):
    clock = iter([0, 30, 60, 90, 120])
    monkeypatch.setattr("sklearn_mlsparse._reporting.progress.perf_counter", lambda: next(clock))
    with progress(1, "Solve") as bar:
        said = [bar.time_left(2.0**-k, 2.0**-8) for k in (0, 1, 2, 0, 9)]
    assert said == ["", ", about 0:03:30 left", ", about 0:03:00 left", "", ""]
