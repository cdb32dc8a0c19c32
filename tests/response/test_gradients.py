"""The Z-vector equation of gradients, and NMR shieldings."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from helpers import capture_log, cation, ks, molecule, solve
from pyscf import mp, scf, solvent

from pyscf_crop import accelerate, enable
from pyscf_crop.benchmark.products import measured
from pyscf_crop.model.linear import LinearModel

pytestmark = pytest.mark.filterwarnings("ignore:Module .* is under testing")
BENT = "O 0 0 0; H 0 .8 .6; H .1 -.7 .6"


def converged(mf):
    return solve(accelerate(mf))


METHODS = {
    "cis": lambda: converged(scf.RHF(molecule(BENT))).TDA(),
    "triplet tddft": lambda: converged(ks(molecule(BENT), "b3lyp")).TDDFT().set(singlet=False),
    "casida with symmetry": lambda: converged(ks(molecule(symmetry=True), "pbe")).TDDFT(),
    "unrestricted tdhf": lambda: converged(scf.UHF(cation(atom=BENT))).TDHF(),
    "unrestricted tda": lambda: converged(ks(cation(atom=BENT), "pbe0")).TDA(),
    "mp2 with a frozen core": lambda: converged(scf.RHF(molecule(BENT))).MP2(frozen=1),
    "ump2": lambda: converged(scf.UHF(cation(atom=BENT))).MP2(),
    "ump2 with a free rotation": lambda: converged(scf.UHF(molecule("O 0 0 0; H 0 0 1", spin=1))).MP2(),
}


def products_in(log):
    return [int(count) for count in re.findall(r"The Z-vector took (\d+) real", log.getvalue())]


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_the_gradient_is_pyscfs_in_at_most_three_products(name, capsys):
    method = METHODS[name]().run()
    ours, before = method.nuc_grad_method(), dict(vars(method._scf))
    log = capture_log(ours, 4)
    with measured(method._scf) as cost:
        found = ours.kernel()
    assert "WARN" not in log.getvalue() + capsys.readouterr().out
    assert found == pytest.approx(method.undo_accelerate().nuc_grad_method().kernel(), abs=1e-6)
    (count,) = products_in(log)
    assert 0 < count <= 3 and cost.products <= count + 1  # PySCF takes one more, with the solution
    assert vars(method._scf).keys() == before.keys()


def test_a_tolerance_that_is_set_is_met():
    td = METHODS["cis"]().run()
    gradients = td.nuc_grad_method().set(cphf_conv_tol=1e-11)
    log = capture_log(gradients, 4)
    assert gradients.kernel() == pytest.approx(td.undo_accelerate().nuc_grad_method().kernel(), abs=2e-7)
    assert float(re.findall(r"max\|r\|= (\S+)", log.getvalue())[-1]) < 1e-11


def test_a_misleading_model_leaves_the_gradient_right(monkeypatch):
    method = METHODS["mp2 with a frozen core"]().run()
    expected, call = method.undo_accelerate().nuc_grad_method().kernel(), LinearModel.__call__
    monkeypatch.setattr(LinearModel, "__call__", lambda *args: [-3 * part for part in call(*args)])
    assert method.nuc_grad_method().kernel() == pytest.approx(expected, abs=1e-6)


def test_threads_that_share_one_reference_get_their_own_states():
    td = METHODS["cis"]().run()
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda state: td.nuc_grad_method().kernel(state=state), (1, 2, 3)))
    expected = [td.undo_accelerate().nuc_grad_method().kernel(state=state) for state in (1, 2, 3)]
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-6)


def test_it_comes_on_by_every_route_and_lasts():
    mf = solve(scf.RHF(molecule(BENT)))
    with enable():
        switched = mp.MP2(mf).run()
    plain = mp.MP2(mf).run()
    made = [switched.nuc_grad_method(), accelerate(plain.nuc_grad_method())]
    for gradients in [*made, pickle.loads(pickle.dumps(made[1]))]:
        log = capture_log(gradients, 4)
        gradients.kernel()
        assert products_in(log)
    scanner, moved = made[0].as_scanner(), molecule(BENT.replace(".8", ".85"))
    log = capture_log(scanner, 4)
    assert scanner(moved)[1] == pytest.approx(plain.nuc_grad_method().as_scanner()(moved)[1], abs=2e-6)
    assert products_in(log)


@pytest.mark.parametrize("kind", ["kohn-sham", "other orbitals", "solvent"])
def test_other_mp2_gradients_are_pyscfs(kind):
    mol = molecule(BENT)
    mf = {"kohn-sham": ks(mol), "other orbitals": scf.RHF(mol), "solvent": solvent.PCM(scf.RHF(mol))}[kind]
    solve(mf)
    orbitals = mf.mo_coeff * np.resize([1, -1], mol.nao) if kind == "other orbitals" else None
    method = mp.mp2.RMP2(mf, mo_coeff=orbitals).run()
    gradients = accelerate(method.nuc_grad_method())
    log = capture_log(gradients, 4)
    if kind == "kohn-sham":
        with suppress(RuntimeError):  # PySCF's own solver may fail on them
            gradients.grad_elec(method.t2)
        assert "since the orbitals are Kohn-Sham ones" in log.getvalue()
    else:
        assert gradients.grad_elec(method.t2) == pytest.approx(
            method.nuc_grad_method().grad_elec(method.t2), abs=1e-6
        )


@pytest.mark.parametrize("make", [lambda: ks(molecule(BENT), "pbe0"), lambda: scf.UHF(cation(atom=BENT))])
@pytest.mark.slow
def test_nmr_shieldings(make):
    pytest.importorskip("pyscf.prop.nmr")
    mf = converged(make())
    # In DFT, the London orbitals of pyscf-properties 0.1.0 fail on a small grid.
    ours = mf.NMR().set(gauge_orig=None if mf.mol.spin else (0, 0, 0))
    with measured(mf) as cost:
        found = ours.kernel()
    assert cost.products <= 9
    # The solver of pyscf-properties fails when one direction converges first, so its operator is inverted.
    module = pytest.importorskip("pyscf.prop.nmr." + ("uhf" if mf.mol.spin else "rhf"))
    vind = module.gen_vind(mf, mf.mo_coeff, mf.mo_occ)

    def any_number_of_rows(rows):
        rows = rows.reshape(len(rows), -1)
        return vind(np.resize(rows, (3, rows.shape[1]))).reshape(3, -1)[: len(rows)]

    plain = ours.undo_accelerate()
    expected = plain.kernel(module.solve_mo1(plain, with_cphf=any_number_of_rows)[0])
    assert found == pytest.approx(expected, abs=2e-3)
