import pytest

from torchbci.channels import at_sites, electrode_positions, find_channels, present


def test_positions_follow_any_spelling_and_mark_unknown_names():
    left, right, top, old, new, unknown = electrode_positions(
        ["c3.", "EEG-C4", "Cz-Ref", "T3", "T7", "ch1"]
    )
    assert left[0] < -0.05 < 0.05 < right[0] and top[2] > max(left[2], right[2])
    assert old == new and unknown is None


@pytest.mark.parametrize(
    "names",
    [
        ["EEG Fz-M1", "EEG C3-M2", "EEG C4-M1"],
        ["Fz:FCz", "C3:FCz", "C4:FCz"],
        ["Fz - A1A2", "C3 - A1A2", "C4 - A1A2"],
        ["FZ-AV", "C3-AV", "C4-AV"],
    ],
)
def test_a_shared_reference_is_no_part_of_a_name(names):
    assert find_channels(["C4", "C3"], names, "It") == [2, 1]
    assert find_channels(names, ["C3", "C4", "Fz"], "It") == [2, 0, 1]
    assert electrode_positions(names) == electrode_positions(["Fz", "C3", "C4"])


def test_bipolar_pairs_and_other_references_are_other_channels():
    assert not present(["C3", "F3"], ["F3-C3", "C3-P3", "F4-C4", "C4-P4"])
    assert not present(["C3-Cz", "C4-Cz"], ["C3-A2", "C4-A1"])


@pytest.mark.parametrize("banks", ["ABCDE", "ABCDEFGH"])
def test_a_caps_numbers_are_no_positions(banks):
    names = [f"{bank}{number}" for bank in banks for number in range(1, 33)]
    assert not any(electrode_positions(names)) and not at_sites(["C3", "C4"], names)
    assert present(["C3"], names) and at_sites(["C3"], ["A1", "A2", "C3", "F9"])
