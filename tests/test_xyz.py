import pytest

from pyscf_crop.benchmark.cases import InputError
from pyscf_crop.benchmark.molecules import Chemistry, user_case

CLEAN = "3\nwater\nO 0.0 0.0 0.117\nH 0.0 0.757 -0.469\nH 0.0 -0.757 -0.469\n"


def read(tmp_path, content, **options):
    path = tmp_path / "my water.xyz"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return user_case(path, "water", Chemistry(**{"basis": "sto-3g"} | options))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        CLEAN.replace("water", "eau à 0 °C…").encode("cp1252"),
        CLEAN.replace("water", "Å\u2028\x0c"),
        CLEAN.replace("water", ""),
        CLEAN.replace("water", "3"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\t"),
        CLEAN + "\n  \n",
        CLEAN.rstrip(),
        CLEAN.lower(),
        CLEAN.replace("O ", "8 ").replace("H ", "1 "),
        CLEAN.replace("H ", "H2 "),
        CLEAN.replace("469\n", "469 0.3 x\n"),
        CLEAN.replace("0.117", "1.17D-01"),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "empty"),
        (CLEAN[2:], {}, "atom count"),
        ("4" + CLEAN[1:], {}, "atom count is 4"),
        ("2" + CLEAN[1:], {}, "atom count is 2"),
        (CLEAN * 2, {}, "several frames"),
        (CLEAN.replace("O ", "Qq "), {}, "unknown element 'Qq'"),
        (CLEAN.replace("O ", "0 "), {}, "unknown element"),
        (CLEAN.replace(" 0.117", ""), {}, "three coordinates"),
        (CLEAN.replace("0.117", "0,117"), {}, "decimal point"),
        (CLEAN.replace("0.117", "nan"), {}, "not a number"),
        (CLEAN.replace("0.117", "1e999"), {}, "not a number"),
        (CLEAN.replace("0.117", "1+1"), {}, "not a number"),
        (CLEAN.replace("-0.757", "0.757"), {}, "on top of each other"),
        (CLEAN, {"basis": "nonsense"}, "unknown basis"),
        (CLEAN, {"basis": __file__}, "not a file"),
        (CLEAN, {"xc": "nonsense"}, "unknown functional"),
        (CLEAN, {"xc": ""}, "unknown functional"),
        (CLEAN, {"spin": 1}, "impossible charge 0 and spin 1"),
        (CLEAN, {"charge": 10}, "impossible"),
        (CLEAN, {"spin": 8}, "too few orbitals"),
    ],
)
def test_bad_input_gets_one_line_naming_file_and_cause(tmp_path, content, options, cause):
    with pytest.raises(InputError, match=rf"my water\.xyz: .*{cause}") as error:
        read(tmp_path, content, **options)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(("basis", "electrons"), [("def2-SVP", 26), ("lanl2dz", 8), ("3-21g", 54)])
def test_heavy_elements_get_their_ecp(tmp_path, basis, electrons):
    assert read(tmp_path, "2\n\nI 0 0 0\nH 0 0 1.6", basis=basis).build().mol.nelectron == electrons
