//! The paper's figures 4 and 5: the policy family, and TD3 beside DDPG and SAC.

use std::time::Instant;

use alpine_protocol::{Preference, Risk};
use alpine_readings::statistics::mean;
use alpine_runtime::{
    builtin,
    sandbox::{Policy, Sandbox},
};
use alpine_training::policy::{Algorithm, Dynamics, Mdp, Recipe, oracle};
use anyhow::{Context, Result};

use super::page::{Page, Series};

pub(super) fn family(page: &mut Page, sandbox: &Sandbox) -> Result<()> {
    page.section("Policy curves", "The built-in policies, run in the sandbox, beside Lemma 1's optimum.");
    let mut policies: Vec<(Preference, Vec<f64>)> = Vec::new();
    for builtin in builtin::POLICIES {
        let mut policy = Policy::start(&builtin.load(sandbox)?, &Default::default())?;
        let curve =
            oracle::risks().map(|risk| Ok(policy.propose(Risk::new(risk)?)?)).collect::<Result<_>>()?;
        policies.push((policy.preference().context("a built-in policy has no preference")?, curve));
    }
    policies.sort_by(|a, b| a.0.log_ratio().total_cmp(&b.0.log_ratio()));
    let name = |preference: &Preference| format!("α {}, β {}", preference.alpha, preference.beta);
    page.plot(
        "risk",
        "ε",
        &policies.iter().map(|(preference, curve)| over_risks(name(preference), curve)).collect::<Vec<_>>(),
    )?;

    let error = |preference, curve: &[f64]| {
        oracle::optimum(&Mdp::new(preference, Dynamics::Drifting))
            .iter()
            .zip(curve)
            .map(|(a, b)| (a - b).abs())
            .fold(0.0, f64::max)
    };
    let means: Vec<f64> = policies.iter().map(|(_, curve)| mean(curve.iter().copied())).collect();
    let rows = policies
        .iter()
        .zip(&means)
        .map(|((preference, curve), &mean)| (name(preference), vec![mean, error(*preference, curve)]));
    page.table(&["policy", "mean ε", "largest error"], rows);
    let measured = format!(
        "the mean ε goes from {:.2} to {:.2} as α/β rises from 1/8 to 8.",
        means[0],
        means[means.len() - 1]
    );
    page.claim(
        "A larger α gives tighter budgets, and a larger β looser ones.",
        measured,
        means.is_sorted_by(|a, b| a > b),
    );
    Ok(())
}

pub(super) fn algorithms(page: &mut Page, seeds: u64, updates: usize) -> Result<()> {
    let method = format!(
        "α 5, β 20, drifting risk, {updates} updates, the mean of {seeds} seeds. The networks and rates were tuned for TD3."
    );
    page.section("TD3, DDPG and SAC", &method);
    let mdp = Mdp::new(Preference::DEFAULT, Dynamics::Drifting);
    let reward =
        |curve: &[f64]| mean(oracle::risks().zip(curve).map(|(risk, &epsilon)| mdp.reward(risk, epsilon)));
    let mut curves = Vec::new();
    let mut losses = Vec::new();
    let mut rows = Vec::new();
    for (name, algorithm) in [("TD3", Algorithm::Td3), ("DDPG", Algorithm::Ddpg), ("SAC", Algorithm::Sac)] {
        let mut runs = Vec::new();
        for seed in 0..seeds {
            let started = Instant::now();
            let actor = Recipe { mdp, algorithm, seed, updates }.train(|| true)?;
            let seconds = started.elapsed().as_secs_f64();
            let verdict = actor.judge()?;
            runs.push([seconds, verdict.error, 1e3 * (reward(&verdict.optimum) - reward(&verdict.curve))]);
            if seed == 0 {
                curves.push(over_risks(name.into(), &verdict.curve));
                losses.push((
                    name.into(),
                    actor
                        .losses
                        .iter()
                        .zip(1..)
                        .map(|(loss, percent)| (f64::from(percent), loss.log10()))
                        .collect(),
                ));
            }
        }
        rows.push((
            name.to_owned(),
            (0..3).map(|column| mean(runs.iter().map(|run| run[column]))).collect::<Vec<_>>(),
        ));
    }
    curves.push(over_risks("optimum".into(), &oracle::optimum(&mdp)));
    page.plot("risk", "ε, first seed", &curves)?;
    page.plot("training, %", "log10 of the critics' loss, first seed", &losses)?;
    page.table(
        &["algorithm", "seconds", "largest error in ε", "reward short of the optimum, ×1000"],
        rows.clone(),
    );

    let [[td3, ddpg, sac], _, [td3_gap, ddpg_gap, sac_gap]] =
        [0, 1, 2].map(|column| [0, 1, 2].map(|row| rows[row].1[column]));
    page.claim(
        "TD3 trains fastest: 34.5 s, against 35.4 s for DDPG and 63.7 s for SAC.",
        format!("{td3:.1} s, against {ddpg:.1} s and {sac:.1} s."),
        td3 < ddpg.min(sac),
    );
    let measured = format!(
        "it falls short of the optimum by {td3_gap:.3} thousandths, DDPG by {ddpg_gap:.3} and SAC by {sac_gap:.3}."
    );
    page.claim("TD3 earns the highest mean reward.", measured, td3_gap < ddpg_gap.min(sac_gap));
    Ok(())
}

fn over_risks(name: String, curve: &[f64]) -> Series {
    (name, oracle::risks().zip(curve.iter().copied()).collect())
}
