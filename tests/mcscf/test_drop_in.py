"""The accelerated CASSCF beside PySCF's."""

import pickle

import numpy as np
import pytest
from helpers import capture_log, direct, hubbard, ks, molecule, solve
from pyscf import fci, lib, mcscf, qmmm, scf

from pyscf_crop import accelerate, enable
from pyscf_crop.mcscf import run
from pyscf_crop.mcscf.fitted import FittedIntegrals

BENT = "O 0 0 0; H 0 .95 .7; H 0 -1.05 .8"
NITROGEN = "N 0 0 0; N 0 0 1.5"


def bond(mf=None, **options):
    """Both bonds of a water molecule."""
    mf = solve(mf or scf.RHF(molecule(BENT)))
    mc = mcscf.CASSCF(mf, 4, 4, **options)
    return mc.set(mo_coeff=mc.sort_mo([3, 4, 6, 7]))


def nitrogen(symmetry):
    return mcscf.CASSCF(solve(scf.RHF(molecule(NITROGEN, symmetry=symmetry))), 6, 6)


def direct_bond():
    return bond(direct(scf.RHF(molecule(BENT))))


def mixed(mc):
    solvers = [fci.direct_spin1.FCI(mc.mol).set(spin=spin) for spin in (0, 2)]
    return mcscf.state_average_mix_(mc, solvers, (0.7, 0.3))


JOBS = {
    "stored": bond,
    "direct": direct_bond,
    "fitted": lambda: bond(scf.RHF(molecule(BENT)).density_fit()),
    "fitted, no core": lambda: mcscf.CASSCF(
        solve(scf.RHF(molecule("H 0 0 0; H 0 0 1.5")).density_fit()), 2, 2
    ),
    "fitted Hessian": lambda: bond().approx_hessian(),
    "Kohn-Sham": lambda: bond(ks(molecule(BENT))),
    "ROHF": lambda: mcscf.CASSCF(solve(scf.ROHF(molecule("N 0 0 0; H 0 0 1.5", spin=2))), 4, 4),
    "UHF": lambda: mcscf.CASSCF(solve(scf.UHF(molecule("N 0 0 0; H 0 0 1.1", spin=2))), 4, 4),
    "ECP": lambda: mcscf.CASSCF(
        solve(scf.RHF(molecule("Na 0 0 0; H 0 0 2.5", "lanl2dz", ecp={"Na": "lanl2dz"}))), 2, 2
    ),
    "X2C": lambda: bond(scf.RHF(molecule(BENT)).x2c()),
    "Cartesian": lambda: bond(scf.RHF(molecule(BENT, "6-31g*", cart=True))),
    "charges": lambda: bond(qmmm.mm_charge(scf.RHF(molecule(BENT)), [[2, 1, 2]], [0.5])),
    "D2h": lambda: nitrogen("D2h"),
    "linear": lambda: nitrogen(True),
    "frozen": lambda: bond(frozen=[0, 1, 12]),
    "natorb": lambda: bond().set(natorb=True),
    "fix_spin": lambda: bond().fix_spin_(ss=0),
    "singlet solver": lambda: bond().set(fcisolver=fci.direct_spin0.FCI(molecule(BENT))),
    "average": lambda: bond().state_average_((0.6, 0.4)),
    "mix": lambda: mixed(bond()),
    "no virtuals": lambda: mcscf.CASSCF(solve(scf.RHF(molecule(BENT, "sto-3g"))), 6, 8),
}


def is_ours(mc):
    return bool(mc.record) and "PySCF" not in str(mc.record)


@pytest.mark.parametrize("name", JOBS)
def test_it_gives_pyscfs_results(name):
    theirs = JOBS[name]().run(conv_tol=1e-9)
    ours = accelerate(JOBS[name]()).set(conv_tol=1e-9)
    returned = ours.kernel()
    assert theirs.converged and ours.converged and is_ours(ours) and len(ours.record) <= 3
    assert (
        returned[:2] == (ours.e_tot, ours.e_cas) and returned[2] is ours.ci and returned[3] is ours.mo_coeff
    )
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=2e-8, rel=0)
    assert ours.e_cas == pytest.approx(theirs.e_cas, abs=2e-3)
    assert ours.make_rdm1() == pytest.approx(theirs.make_rdm1(), abs=1e-3)
    assert getattr(ours, "e_states", 0) == pytest.approx(getattr(theirs, "e_states", 0), abs=1e-4)

    # PySCF's own integrals at the returned orbitals give the energy, the levels and a vanishing gradient.
    integrals = ours.ao2mo(ours.mo_coeff)
    dms = ours.fcisolver.make_rdm12(ours.ci, ours.ncas, ours.nelecas)
    assert np.linalg.norm(ours.get_grad(None, dms, integrals)) < 1e-9**0.5
    fock = ours.mo_coeff.T @ ours.get_fock(eris=integrals) @ ours.mo_coeff
    assert ours.mo_energy == pytest.approx(fock.diagonal(), abs=1e-7)
    assert ours.casci(ours.mo_coeff, ours.ci, integrals)[0] == pytest.approx(ours.e_tot, abs=1e-9, rel=0)


@pytest.mark.parametrize(
    "wrap", [mixed, lambda mc: mc.fix_spin_(ss=0).state_average_(), lambda mc: mc.density_fit()]
)
def test_a_wrapper_may_come_before_or_after(wrap):
    before, after = accelerate(wrap(bond())).run(), wrap(accelerate(bond())).run()
    assert is_ours(before) and is_ours(after)
    assert before.e_tot == pytest.approx(after.e_tot, abs=1e-7, rel=0)


def test_frozen_orbitals_stay():
    mc = accelerate(bond(frozen=2))
    start = mc.mo_coeff.copy()
    assert mc.run().mo_coeff[:, :2] == pytest.approx(start[:, :2], abs=1e-12)


def test_the_checkpoint_file_and_the_callback(tmp_path):
    seen, path = [], str(tmp_path / "job.chk")
    mc = accelerate(bond()).run(
        chkfile=path, chk_ci=True, callback=lambda v: seen.append((v["imacro"], v["e_tot"]))
    )
    assert seen[-1] == (len(mc.record), mc.e_tot)
    saved = lib.chkfile.load(path, "mcscf")
    assert saved["e_tot"] == mc.e_tot and saved["mo_energy"] == pytest.approx(mc.mo_energy)
    again = accelerate(bond()).update_from_chk(path).run()
    assert len(again.record) == 1 and again.e_tot == pytest.approx(mc.e_tot, abs=1e-7, rel=0)


def test_a_pickle_keeps_the_solver_and_the_record():
    mc = accelerate(bond()).run()
    copy = pickle.loads(pickle.dumps(mc))
    assert str(copy.record) == str(mc.record) and copy.record.plot().lines
    assert is_ours(copy.run()) and copy.e_tot == pytest.approx(mc.e_tot, abs=1e-7, rel=0)
    assert type(mc.undo_accelerate()) is type(bond())


def test_it_comes_on_through_an_accelerated_scf_and_the_switch():
    mf = solve(accelerate(scf.RHF(molecule("Li 0 0 0; H 0 0 2"))))
    assert is_ours(mf.CASSCF(2, 2).run())
    with enable():
        assert is_ours(mcscf.CASSCF(mf, 2, 2).run()) and is_ours(bond().run())
    assert not hasattr(bond(), "record")


class OwnCASCI(mcscf.mc1step.CASSCF):
    def casci(self, *args, **kwargs):
        return super().casci(*args, **kwargs)


def hydrogen():
    return mcscf.CASSCF(solve(scf.RHF(molecule("H 0 0 0; H 0 0 1.5"))), 2, 2)


@pytest.mark.parametrize(
    "make, reason",
    [
        (lambda: hydrogen().PCM(), "changes casci"),
        (lambda: hydrogen().newton(), "has its own kernel"),
        (lambda: hydrogen().view(OwnCASCI), "casci is the user's own"),
        (lambda: hydrogen().set(max_cycle_macro=0), "allows no cycle"),
        (lambda: hydrogen().set(max_memory=0), "does not fit in max_memory"),
        (lambda: mcscf.CASSCF(solve(hubbard(2.0)), 2, 2), "not those of a molecule"),
        (lambda: mcscf.CASCI(hydrogen()._scf, 2, 2), "no spin-restricted CASSCF"),
        (lambda: mcscf.UCASSCF(solve(hydrogen()._scf.to_uhf()), 2, 2), "no spin-restricted CASSCF"),
        (lambda: hydrogen()._scf.density_fit().CASSCF(2, 2).undo_df(), "J and K in its own way"),
    ],
)
def test_anything_else_is_pyscfs_and_the_log_says_why(make, reason):
    mc = accelerate(make())
    log = capture_log(mc, 3)
    assert mc.kernel()[0] == pytest.approx(make().kernel()[0], abs=1e-8, rel=0)
    assert reason in log.getvalue() and not mc.record


def test_a_model_that_misleads_loses_no_job(monkeypatch):
    made = FittedIntegrals.__init__

    def spoiled(integrals, mc):
        made(integrals, mc)
        integrals._tensor.tensor *= 0.6

    monkeypatch.setattr(FittedIntegrals, "__init__", spoiled)
    mc = accelerate(hydrogen()).run(conv_tol=1e-11)
    assert mc.converged and mc.e_tot == pytest.approx(hydrogen().run().e_tot, abs=1e-7, rel=0)
    mc = accelerate(bond()).run()
    assert mc.converged and "so PySCF's solver went on" in str(mc.record)
    assert np.linalg.norm(mc.get_grad()) < 1e-3


def test_a_run_that_is_cut_short_is_not_converged():
    mc = accelerate(bond()).run(max_cycle_macro=1, conv_tol_grad=1e-7)
    assert not mc.converged and mc.e_tot == pytest.approx(
        mc.casci(mc.mo_coeff, mc.ci, mc.ao2mo())[0], abs=1e-8, rel=0
    )


def test_an_error_of_a_real_build_reaches_the_user(monkeypatch):
    monkeypatch.setattr(run, "real_build", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        accelerate(hydrogen()).run()


def test_bad_input_names_its_cause():
    mc = accelerate(hydrogen())
    with pytest.raises(ValueError, match="not orthonormal"):
        mc.kernel(1.01 * mc.mo_coeff)
    mc = accelerate(hydrogen())
    mc.fcisolver.nroots = 2
    with pytest.raises(RuntimeError, match="Multiple roots"):
        mc.kernel()
    with pytest.raises(TypeError, match="lowest=True is for an SCF"):
        accelerate(hydrogen(), lowest=True)


def test_the_threads_change_nothing(monkeypatch):
    serial = accelerate(bond()).run()
    monkeypatch.setattr("pyscf_crop.support.threads.THREADED", 0)
    with lib.with_omp_threads(2):
        threaded = accelerate(bond()).run()
    assert is_ours(threaded) and threaded.e_tot == pytest.approx(serial.e_tot, abs=1e-8, rel=0)
