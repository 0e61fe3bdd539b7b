import numpy as np
import pytest
from scipy import optimize

import ddfc_engine
from ddfc_engine import L1, Dynamics, Huber, Quadratic, SoftLimit, Spec, lqr
from ddfc_engine.hindsight import Run, best_fixed_policy, best_linear_policy, measure_regret
from tests.hindsight.plain import A, B, coloured_noise, run_of, simulate, spec_for, summed_costs

SLUGGISH = lqr(A, B, np.eye(3), 300 * np.eye(2))


def affine_map(spec, w, start=None):
    """z = free + G (M, offset), found by simulating one entry at a time."""

    def trajectory(entries):
        M, offset = entries[:-2].reshape(spec.H, 2, 3), entries[-2:]
        return np.concatenate(simulate(spec, w, M=M, offset=offset, start=start), axis=-1)

    count = 6 * spec.H + 2
    free = trajectory(np.zeros(count))
    return free, np.stack([trajectory(unit) - free for unit in np.eye(count)], axis=-1)


@pytest.mark.parametrize("T", [4, 61])
@pytest.mark.parametrize("changing", [False, True])
def test_the_best_fixed_policy_is_the_least_squares_solution(T, changing, monkeypatch):
    if not changing:
        monkeypatch.delattr(optimize, "minimize")  # one fixed quadratic is solved, not searched
    random = np.random.default_rng(1)
    weights = random.uniform(0.1, 3, (T if changing else 1, 1, 5)) * np.ones((T, 2, 5))
    refs = random.standard_normal((T, 1, 5)) + 1
    costs = [
        Quadratic(np.diag(s[:3] ** 2), np.diag(s[3:] ** 2), r[:3], r[3:])
        for s, r in zip(weights[:, 0], refs[:, 0], strict=True)
    ]
    spec, w, start = (
        spec_for(K=SLUGGISH, x0=[1.0, 0.0, -1.0]),
        coloured_noise(T, 2),
        np.array([2.0, 1.0, 0.0]),
    )
    free, G = affine_map(spec, w, start)
    design, target = (weights[..., None] * G).reshape(-1, G.shape[-1]), (weights * (refs - free)).ravel()
    residual = design @ np.linalg.lstsq(design, target)[0] - target

    best = best_fixed_policy(run_of(spec, w, start, costs=costs), offset=True)
    assert best.total.mean() == pytest.approx(residual @ residual, rel=1e-6 if changing else 1e-10)
    np.testing.assert_allclose(
        best.u, simulate(spec, w, M=best.M, offset=best.offset, start=start)[1], atol=1e-8
    )


def test_under_l1_the_best_fixed_policy_nears_the_linear_programs():
    cost = L1(C=np.eye(3)) + L1(D=np.eye(2))
    spec, w = spec_for(1, cost=cost, K=SLUGGISH), coloured_noise(120, 1)
    free, G = affine_map(spec, w)
    G, free = G.reshape(-1, G.shape[-1]), free.ravel()
    dual = optimize.linprog(-free, A_eq=G.T, b_eq=np.zeros(G.shape[1]), bounds=(-1, 1))
    assert best_fixed_policy(run_of(spec, w), offset=True).total[0] == pytest.approx(-dual.fun, rel=1e-3)


def test_under_smooth_convex_costs_a_generic_solver_finds_nothing_better():
    cost = Huber(D=np.eye(2), delta=0.2) + SoftLimit(C=np.eye(3), lower=-1.0, upper=0.5, weight=3.0)
    spec, w = spec_for(cost=cost, K=SLUGGISH, H=2), coloured_noise(60, 2)
    free, G = affine_map(spec, w)

    def total(entries):
        return summed_costs(spec, *np.split(free + G @ entries, [3], axis=-1)).sum()

    generic = optimize.minimize(total, np.zeros(G.shape[-1]), method="BFGS")
    assert best_fixed_policy(run_of(spec, w), offset=True).total.sum() == pytest.approx(generic.fun, rel=1e-6)


def test_silent_and_collinear_channels_do_not_upset_the_fit():
    spec = spec_for(1)
    w = coloured_noise(200, 1, n=1) * np.array([1.0, -2.0, 0.0])
    free, G = affine_map(spec, w)
    G, free = G[..., :-2].reshape(free.size, -1), free.ravel()
    residual = free - G @ np.linalg.lstsq(G, free, rcond=1e-10)[0]

    best = best_fixed_policy(Run(spec, *simulate(spec, w)))
    assert best.total[0] == pytest.approx(residual @ residual, rel=1e-9)
    assert not best.M[..., 2].any()


def test_units_do_not_change_the_regret():
    w, x_unit, u_unit = coloured_noise(300, 1), np.array([1e6, 1.0, 1e-6]), np.array([1e-6, 1e3])
    rescaled = Spec(
        Dynamics(x_unit[:, None] * A / x_unit, x_unit[:, None] * B / u_unit),
        cost=Quadratic(1e-6 * np.diag(x_unit**-2), 1e-6 * np.diag(u_unit**-2)),
        K=u_unit[:, None] * SLUGGISH / x_unit,
        H=3,
    )
    plain = measure_regret(run_of(spec_for(1, K=SLUGGISH), w))
    other = measure_regret(run_of(rescaled, w * x_unit))
    np.testing.assert_allclose(1e6 * other.against_fixed, plain.against_fixed, rtol=1e-8)
    np.testing.assert_allclose(1e6 * other.against_linear, plain.against_linear, rtol=1e-4)


def test_under_white_noise_the_best_linear_policy_is_the_lqr_gain():
    w = np.random.default_rng(0).standard_normal((20_000, 1, 3))
    run = Run(spec_for(1, K=SLUGGISH), np.zeros_like(w), np.zeros((len(w), 2)), w)
    np.testing.assert_allclose(
        best_linear_policy(run, starts=1).K, lqr(A, B, np.eye(3), np.eye(2)), atol=0.03
    )


@pytest.mark.parametrize("pole", [0.5, 1.3])
def test_for_one_state_the_search_matches_a_scan_of_every_stable_gain(pole):
    spec = Spec(Dynamics([[pole]], [[1.0]]), cost=Quadratic(x_ref=[0.4]) + Huber(D=[[1.0]], delta=0.5))
    w = coloured_noise(100, 1, n=1)
    scan = [
        summed_costs(spec, *simulate(spec, w, K=np.array([[gain]]))).sum()
        for gain in np.linspace(pole - 0.999, pole + 0.999, 200)
    ]
    best = best_linear_policy(run_of(spec, w))
    assert min(scan) * 0.999 <= best.total[0] <= min(scan) * (1 + 1e-6)


def test_the_best_linear_policy_is_stable_and_no_nearby_gain_is_better():
    spec, w = spec_for(K=SLUGGISH), coloured_noise(150, 2)
    best = best_linear_policy(run_of(spec, w))
    assert np.abs(np.linalg.eigvals(A - B @ best.K)).max() < 1
    polished = optimize.minimize(
        lambda K: summed_costs(spec, *simulate(spec, w, K=K.reshape(2, 3))).sum(),
        best.K.ravel(),
        options={"maxiter": 8},
    )
    assert best.total.sum() == pytest.approx(polished.fun, rel=1e-4)


@pytest.mark.parametrize("search", [best_fixed_policy, best_linear_policy])
def test_a_policy_fitted_to_one_agent_serves_it_better_than_the_common_one(search):
    run = run_of(spec_for(), coloured_noise(200, 2))
    common, own = search(run), search(run, agents=[1])
    assert own.total[1] < common.total[1]
    assert own.total.sum() > common.total.sum()


def test_a_learning_network_lands_between_k_alone_and_the_best_fixed_policy():
    spec, w = spec_for(3), coloured_noise(3000, 1)[:, 0]
    network, x, xs, us = ddfc_engine.Network(spec), np.zeros((3, 3)), [], []
    for push in w:
        xs.append(x)
        us.append(network.step(x))
        x = x @ A.T + us[-1] @ B.T + push
    regret = measure_regret(Run(spec, xs, us, w), offset=True)
    assert ((regret.captured > 0.5) & (regret.captured < 1)).all()
    np.testing.assert_allclose(regret.curve(regret.best_fixed)[-1], regret.against_fixed)
