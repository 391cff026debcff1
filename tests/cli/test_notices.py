from torchbci.evaluation.notices import Notices


def test_counts_are_added_up_and_figures_folded():
    notices = Notices()
    for k in range(1, 6):
        own = [f"Dropped {k} trial(s): gap.", f"The solver stopped at {k / 10} of 1e-3."]
        notices.add(f"s{k}", own + [f"Left out flat channels: C{k % 2 + 3}."] * (k < 4))
    assert list(notices.lines()) == [
        "All 5 subjects: Dropped 15 trial(s): gap.",
        "All 5 subjects: The solver stopped at 0.1 of 1e-3. (4 more with other figures)",
        "2 subjects (s1, s3): Left out flat channels: C4.",
        "Subject s2: Left out flat channels: C3.",
    ]
