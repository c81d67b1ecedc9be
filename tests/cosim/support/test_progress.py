import cosim
from cosim.support import progress


def test_without_a_terminal_a_long_call_prints_a_line_now_and_then(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr(progress, "perf_counter", lambda: now)
    with cosim.progress_bar("plant") as update:
        for now in range(1000):
            update(now, 1000)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "plant: 1% after 0:00:10, about 0:16:30 left"
    assert [line.split()[1] for line in lines] == ["1%", "2%", "4%", "8%", "16%", "32%", "62%", "92%"]
