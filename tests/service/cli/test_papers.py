from service.cli.app import run


def test_published_stands_beside_measured_and_a_miss_is_marked(capsys, tmp_path):
    assert run(["papers", "Ibrahim", "lu", "-o", str(tmp_path / "papers.html")]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "I3 RMS error, % 0.40 0.40 yes" in lines
    assert "I4 RMS error, % 1.97 0.79 NO" in lines
    assert "lu 0 0 0 32" in lines
    assert not any("Sardari" in line for line in lines)
    assert "<td>1.97</td><td>0.79</td><td>NO</td>" in (tmp_path / "papers.html").read_text("utf-8")


def test_an_unknown_paper_is_refused_with_the_choices(capsys):
    assert run(["papers", "kang"]) == 2
    assert "choose from sardari, guo, aghasi, lu, ibrahim" in capsys.readouterr().err
