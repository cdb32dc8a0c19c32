import tracemalloc

import ase.build
import ase.io
import numpy as np
import pytest

from pyscf_crop.benchmark import geometry
from pyscf_crop.benchmark.cases import InputError
from pyscf_crop.benchmark.cli import main
from pyscf_crop.benchmark.molecules import Chemistry, user_case

CLEAN = "3\nwater\nO 0.0 0.0 0.117\nH 0.0 0.757 -0.469\nH 0.0 -0.757 -0.469\n"


def read(tmp_path, content, name="my water.xyz", say=str, **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return user_case(path, "water", Chemistry(**{"basis": "sto-3g"} | options), say)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        CLEAN.replace("water", "eau à 0 °C…").encode("cp1252"),
        CLEAN.replace("water", "charge: 中性").encode("gbk"),
        CLEAN.replace("\n", "\r\r\n").encode("utf-16"),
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
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("0.117", "1.17*^-1"),
        CLEAN.replace("H ", "D "),
        CLEAN.replace("O ", "O1 ").replace("H ", "H1A "),
        CLEAN.replace("O ", "O 8.0 ").replace("H ", "H 1.0 "),
        CLEAN.replace("O ", "O 15.999 ").replace("H ", "H 1.008 "),
        CLEAN.replace("O ", "1 8 ").replace("H 0.0 0.", "2 1 0.0 0.").replace("H ", "3 1 "),
        CLEAN.replace("O ", "O 1 ").replace("H 0.0 0.", "H 2 0.0 0.").replace("H 0.0 -", "H 3 0.0 -"),
        CLEAN.replace("water", "Properties=species:S:1:Z:I:1:pos:R:3")
        .replace("O ", "O 8 ")
        .replace("H ", "H 1 "),
        CLEAN.replace("water", 'Lattice="9 0 0 0 9 0 0 0 9" Properties=species:S:1:pos:R:3 pbc="F F F"'),
        CLEAN.replace("water", "energy -76.0 a.u., gnorm 0.001 Eh/bohr, step 100 200"),
        "4" + CLEAN[1:] + "X 0 0 1\n",
        CLEAN + "1671.4\t3803.6\t3907.7\nO\tO\t\nInChI=1S/H2O/h1H2\tInChI=1S/H2O/h1H2\n",
        CLEAN + "$eht charge=0 unpaired=0\n$end\n",
        "3 water\n1 O 0.0 0.0 0.117 1 2 3\n2 H 0.0 0.757 -0.469 2 1\n3 H 0.0 -0.757 -0.469 2 1\n",
    ],
)
@pytest.mark.slow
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
        (CLEAN.replace("O ", "OG ").replace("H ", "HG "), {}, "PDB atom name"),
        ("4\n\nCA 0 0 0\nH 1.08 0 0\nH -.54 .93 0\nH -.54 -.93 0", {}, "carbon or calcium"),
        (CLEAN.replace("O ", "O 7 ").replace("H ", "H 4 "), {}, "may not be x"),
        (CLEAN.replace("water", "bohr to angstrom"), {}, "--unit"),
        (CLEAN.replace("water", "spin=3"), {}, "--spin"),
        (CLEAN.replace("water", "0 2"), {}, "impossible charge 0 and spin 1"),
        (CLEAN + "Tv 5 0 0\n", {}, "lattice vector"),
        ("2000000" + CLEAN[1:], {}, "at most 1000"),
        (CLEAN * 2, {"frame": 3}, "no frame 3"),
        (CLEAN, {"kpts": [2, 1, 1]}, "needs a lattice"),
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


def coordinates(case):
    return np.array([atom.split()[1:] for atom in case.atom.split(";")], float)


@pytest.mark.parametrize(
    ("comment", "options", "charge", "spin", "method"),
    [
        ("0 3", {}, 0, 2, "UHF"),
        ("-1 2", {"restricted": True, "xc": "pbe"}, -1, 1, "ROKS"),
        ("charge=1 multiplicity=2", {}, 1, 1, "UHF"),
        ("Charge = -2  Multiplicity = 1", {}, -2, 0, "RHF"),
        ("spin: 2", {}, 0, 2, "UHF"),
        ("0 3", {"spin": 0}, 0, 0, "RHF"),
        ("1 2", {"charge": -1}, -1, 1, "UHF"),
    ],
)
def test_charge_and_spin_come_from_the_file_unless_a_flag_overrides(
    tmp_path, comment, options, charge, spin, method
):
    said = []
    case = read(tmp_path, f"2\n{comment}\nO 0 0 0\nO 0 0 1.208", say=said.append, **options)
    assert (case.charge, case.spin, case.method) == (charge, spin, method)
    assert f"O2, charge {charge} " in said[0] and "10 functions" in said[0]
    assert f"{spin} unpaired ({'--spin' if 'spin' in options else 'file'})" in said[0]


@pytest.mark.parametrize(
    ("header", "options"), [("3 bohr\nwater", {}), ("3\nunits: Bohr", {}), ("3\n", {"unit": "bohr"})]
)
def test_bohr(tmp_path, header, options):
    case = read(tmp_path, CLEAN.replace("3\nwater", header), **options)
    assert np.allclose(coordinates(case), 0.529177 * coordinates(read(tmp_path, CLEAN)))


def test_unlabelled_bohr_draws_a_note(tmp_path):
    said = []
    read(tmp_path, "3\n\nO 0 0 .22\nH 0 1.43 -.89\nH 0 -1.43 -.89", say=said.append)
    assert "--unit bohr" in said[0]


def test_a_dash_in_a_code_page_does_not_leave_the_molecule_neutral(tmp_path):
    with pytest.raises(InputError, match="its charge reads"):
        read(tmp_path, CLEAN.replace("water", "charge=\N{EN DASH}2").encode("cp1252"))


@pytest.mark.parametrize(("frame", "z"), [(1, 0.1), (2, 0.2), (-2, 0.3), (-1, 0.4)])
@pytest.mark.slow
def test_a_frame_of_a_long_trajectory_takes_little_memory(tmp_path, frame, z):
    first, second, third, last = (CLEAN.replace("0.117", f"0.{i}") for i in (1, 2, 3, 4))
    content = (first + second + CLEAN * 5_000 + third + last).encode()
    tracemalloc.start()
    case = read(tmp_path, content, frame=frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert coordinates(case)[0, 2] == z and peak < len(content)


@pytest.mark.parametrize("name", ["mgo.xyz", "mgo.cif", "POSCAR", "mgo.pdb"])
def test_a_crystal_is_a_crystal(tmp_path, name):
    crystal = ase.build.bulk("MgO", "rocksalt", a=4.212)
    ase.io.write(tmp_path / name, crystal)
    mf = read(
        tmp_path, (tmp_path / name).read_bytes(), name, basis=None, kpts=[2, 1, 1], smearing=0.01
    ).build()
    assert mf.cell.vol * 0.529177**3 == pytest.approx(crystal.get_volume(), rel=1e-3)
    assert (
        mf.cell.elements == ["Mg", "O"] and mf.cell.nelectron == 16 and len(mf.kpts) == 2 and mf.sigma == 0.01
    )


HYDROXIDE = """hydroxide
  program           3D

  2  1  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.0000 O   0  0  0  0  0  0  0  0  0  0  0  0
    0.0000    0.0000    0.9700 H   0  0  0  0  0  0  0  0  0  0  0  0
  1  2  1  0
M  CHG  1   1  -1
M  END
$$$$
"""
PDB = """HETATM    1  OG  UNL A   1       0.000   0.000   0.000  1.00  0.00           O1-
HETATM    2  HG  UNL A   1       0.000   0.000   0.970  1.00  0.00           H
END
"""


@pytest.mark.parametrize(("name", "content"), [("a.sdf", HYDROXIDE), ("a.pdb", PDB)])
def test_formal_charges_and_frames_of_other_formats(tmp_path, name, content):
    case = read(tmp_path, content, name)
    assert (case.atom, case.charge, case.cell) == ("O 0.0 0.0 0.0; H 0.0 0.0 0.97", -1, None)
    with pytest.raises(InputError, match="--frame"):
        read(tmp_path, content * 2, name)
    assert coordinates(read(tmp_path, content + content.replace("0.97", "1.00"), name, frame=-1))[1, 2] == 1


def test_a_missing_ase_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("pyscf_crop.benchmark.geometry.formats.find_spec", lambda _: None)
    with pytest.raises(InputError, match="pip install ase"):
        read(tmp_path, PDB, "a.pdb")
    assert read(tmp_path, CLEAN.replace("water", 'Properties=species:S:1:pos:R:3 pbc="F F F"')).cell is None


@pytest.mark.parametrize("comment", ["step", "3"])
@pytest.mark.parametrize("frame", [-1, -2, -30000])
@pytest.mark.slow
def test_frames_from_the_end_of_a_long_trajectory(tmp_path, comment, frame):
    frames = [CLEAN.replace("water", comment).replace("0.117", f"0.1{i:05}") for i in range(30000)]
    assert read(tmp_path, "".join(frames), frame=frame).atom == read(tmp_path, frames[frame]).atom


@pytest.mark.slow
def test_a_fault_at_the_end_of_a_long_trajectory_has_its_line_number(tmp_path):
    with pytest.raises(InputError, match="line 150003"):
        read(tmp_path, CLEAN * 30000 + CLEAN.replace("0.117", "x"), frame=-1)


ATOMS = CLEAN.split("\n", 2)[2]
IN_BOHR = "0 0 0.2210980 o\n0 1.4305227 -0.8862816 h\n0 -1.4305227 -0.8862816 h f\n"
INPUTS = {
    "a.gjf": f"%mem=1GB\n#p hf/sto-3g\nopt\n\nwater\n\n1 2\n{ATOMS.replace('O ', 'O(Fragment=1) -1 ')}\n",
    "a.inp": f"! HF # water\n* xyz 1 2\n{ATOMS}*\n",
    "coord": f"$coord\n{IN_BOHR}$eht charge=1 unpaired=1\n$end\n",
}
MOL2 = "@<TRIPOS>ATOM\n1 OW 0 0 0.117 O.3\n2 H1 0 0.757 -0.469 H\n3 H2 0 -0.757 -0.469 H 1 HOH 0.4\n"
MOL2 += "@<TRIPOS>BOND\n"


def same_geometry(case, tmp_path):
    ours, clean = case.build().mol, read(tmp_path, CLEAN).build().mol
    return ours.elements == clean.elements and np.allclose(ours.atom_coords(), clean.atom_coords(), atol=1e-5)


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_inputs_of_other_programs(tmp_path, name, newline):
    case = read(tmp_path, INPUTS[name].replace("\n", newline), name)
    assert same_geometry(case, tmp_path) and (case.charge, case.spin) == (1, 1)


def test_mol2_and_xtbs_files(tmp_path):
    (tmp_path / ".CHRG").write_text("2\n")
    (tmp_path / ".UHF").write_text("2\n")
    case = read(tmp_path, MOL2, "a.mol2")
    assert same_geometry(case, tmp_path) and (case.charge, case.spin) == (2, 2)
    assert read(tmp_path, INPUTS["a.inp"], "a.inp").charge == 1
    (tmp_path / ".CHRG").write_text("two\n")
    with pytest.raises(InputError, match="CHRG"):
        read(tmp_path, CLEAN)


def pdb(cell=""):
    rows = [
        ("O", " ", 0, 0.117, 1),
        ("H1", " ", 0.757, -0.469, 1),
        ("H2", "A", 0.2, 1, 0.4),
        ("H2", "B", -0.757, -0.469, 0.6),
    ]
    return cell + "".join(
        f"HETATM{i:5}  {name:3}{place}HOH A   1       0.000{y:8.3f}{z:8.3f}{share:6.2f}  0.00{name[0]:>12}\n"
        for i, (name, place, y, z, share) in enumerate(rows, start=1)
    )


def test_the_most_occupied_location_of_a_pdb_file(tmp_path):
    assert same_geometry(read(tmp_path, pdb(), "a.pdb"), tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        (
            "a.pdb",
            pdb("CRYST1    5.000    5.000    5.000  90.00  90.00  90.00 P 21 21 21    4\n"),
            "P 21 21 21",
        ),
        ("a.gjf", "# hf\n\nwater\n\n0 1\nO\nH 1 0.96\nH 1 0.96 2 104\n\n", "Cartesian .* Gaussian"),
        ("a.inp", "* xyzfile 0 1 water.xyz\n", "Cartesian .* ORCA"),
        ("a.mol2", MOL2.replace("O.3", "ow"), "SYBYL"),
        ("a.sdf", "water\n\n\nnot a count\n", "not a whole, valid SDF file$"),
    ],
)
def test_a_refusal_names_the_format(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content, name)


@pytest.mark.parametrize(("order", "lacks"), [(1, True), (2, False)])
def test_an_sdf_without_its_hydrogens(tmp_path, order, lacks):
    atoms = "".join(f"    0.0000    0.0000{z:10.4f} O   0  0\n" for z in (0, 1.3))
    said = []
    read(
        tmp_path,
        f"a\n\n\n  2  1  0  0  0  0  0  0  0  0999 V2000\n{atoms}  1  2  {order}  0\nM  END\n",
        "a.sdf",
        said.append,
    )
    assert ("HYDROGEN" in said[0]) == lacks


PEROXIDE = "2\n{}\nO 0 0 0\nO 0 0 1.49\n"
MOLFILE = (
    "peroxide\n  program           3D\n\n  2  1  0  0  0  0  0  0  0  0999 V2000\n"
    "    0.0000    0.0000    0.0000 O   0  {0}  0  0\n    0.0000    0.0000    1.4900 O   0  {0}  0  0\n"
    "  1  2  1  0\nM  END\n$$$$\n"
)


def structure(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return geometry.read(tmp_path / name)


def bare_pdb(*names, residue="GLY"):
    lines = (
        f"ATOM  {i:5} {name} {residue:>3} A   1    {1.5 * i:8.3f}{0:8.3f}{0:8.3f}"
        for i, name in enumerate(names, 1)
    )
    return "".join(f"{line}  1.00  0.00\n" for line in lines) + "END\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *(
            ("a.xyz", PEROXIDE.format(comment))
            for comment in ("charge=2-", "charge 2-", "2- 1", "charge: - 2.")
        ),
        *(("a.xyz", PEROXIDE.format(f"charge={dash}2")) for dash in "\N{MINUS SIGN}\N{EN DASH}"),
        ("a.tmol", "$coord\n0 0 0 o\n0 0 2.8 o\n$eht charge=-2\n$end\n"),
        ("a.tmol", "$coord\n0 0 0 o\n0 0 2.8 o\n$eht unpaired=0 charge = 2-\n$end\n"),
        ("a.gjf", "# HF\n\ntitle\n\n\N{MINUS SIGN}2 1\nO 0 0 0\nO 0 0 1.49\n\n"),
        ("a.sdf", MOLFILE.format(5)),
    ],
)
def test_each_way_to_write_a_charge(tmp_path, name, text):
    assert structure(tmp_path, name, text).charge == -2


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        *(("a.xyz", PEROXIDE.format(f"charge={value}"), "no number") for value in ("-2-", "--", "2e", "1/2")),
        ("a.sdf", MOLFILE.format(9), "charge code"),
        ("a.gjf", "", "is empty"),
        ("a.gjf", "# HF Units=(Deg, nm)\n\nH2\n\n0 1\nH 0 0 0\nH 0 0 1.4\n\n", "unit 'nm'"),
        ("a.pdb", bare_pdb("N   ", "CA  "), "does not fix the element"),
    ],
)
def test_what_only_looks_like_a_charge_a_unit_or_an_element_is_refused(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        structure(tmp_path, name, text)


@pytest.mark.parametrize(
    ("units", "length"),
    [
        ("Units=(Deg, AU)", 0.7408),
        ("units ( au )", 0.7408),
        ("Units=Bohr", 0.7408),
        ("Units=Ang aug-cc-pvdz", 1.4),
    ],
)
def test_gaussians_units(tmp_path, units, length):
    found = structure(tmp_path, "a.gjf", f"# HF {units}\n\nH2\n\n0 1\nH 0 0 0\nH 0 0 1.4\n\n")
    assert found.atoms[1][3] == pytest.approx(length, abs=1e-4)


def test_a_pdb_file_without_its_element_column(tmp_path):
    text = bare_pdb(" N  ", " CA ", "HG11", "1HB ", " OXT", "FE  ").replace(
        "END\n", bare_pdb("CA  ", residue="CA")
    )
    assert [atom[0] for atom in structure(tmp_path, "a.pdb", text).atoms] == [
        "N",
        "C",
        "H",
        "H",
        "O",
        "Fe",
        "Ca",
    ]


def large_cif(count, group):
    cell = "".join(
        f"_cell_length_{a} 90\n_cell_angle_{b} 90\n"
        for a, b in zip("abc", ("alpha", "beta", "gamma"), strict=True)
    )
    columns = "".join(f"_atom_site_{name}\n" for name in ("label", "fract_x", "fract_y", "fract_z"))
    rows = "".join(f"He {x:.4f} {y:.4f} {z:.4f}\n" for x, y, z in np.random.default_rng(0).random((count, 3)))
    return f"data_big\n{cell}_symmetry_space_group_name_H-M '{group}'\nloop_\n{columns}{rows}"


@pytest.mark.parametrize(
    ("name", "text", "flags", "cause"),
    [
        ("far.xyz", "2\n\nHe 0 0 0\nHe 0 0 1e300\n", [], "coordinate of 1e+300"),
        (
            "cell.xyz",
            '1\nLattice="3 0 0 0 3 0 0 0 3"\nHe 0 0 0\n',
            ["--kpts", "40", "40", "40"],
            "64000 k-points",
        ),
        ("big.gjf", "# hf\n\nt\n\n0 1\n" + "He 1.000000 2.000000 3.000000\n" * 50_000, [], "too large"),
        ("big.cif", large_cif(2000, "P 1"), [], "2000 atoms"),
        ("cubic.cif", large_cif(30, "F m -3 m"), [], "at most 1000"),
    ],
    ids=range(5),
)
def test_absurd_sizes_are_refused_for_their_size(name, text, flags, cause, tmp_path, capsys, monkeypatch):
    if name.endswith(".cif"):  # the slow step
        monkeypatch.setattr("ase.io.read", None)
    (tmp_path / name).write_text(text)
    assert main([str(tmp_path / name), "--dry-run", *flags]) == 2 and cause in capsys.readouterr().err
