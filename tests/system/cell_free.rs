//! Against the output of the cell-free book's code, which is outside data.

use hcran::{C64, Input, Options};
use hcran_common::network::{GivenChannels, NetworkDrop, Scattering};
use hcran_interop::arrays::{Array, ArrayFile};
use hcran_interop::import::{Request, import};
use rayon::prelude::*;

use crate::checks::{assert_close, column, method, numbers};
use crate::outside_data::{data, table};
use crate::support::processes::Desk;

fn variable(file: &str, name: &str) -> Array {
    ArrayFile::open(&data(&format!("cell-free/{file}.mat"))).unwrap().read(Some(name)).unwrap()
}

#[track_caller]
fn assert_same(pairs: impl Iterator<Item = (C64, C64)>, what: &str) {
    let (found, expected): (Vec<_>, Vec<_>) = pairs.flat_map(|(a, b)| [(a.re, b.re), (a.im, b.im)]).unzip();
    assert_close(&found, &expected, 1e-9, what);
}

#[test]
#[ignore = "needs outside data"]
fn scattering_matrices_are_the_books() {
    for case in 0..11 {
        let number = |name: &str| variable("local_scattering", name).get(&[case, 0]).unwrap().re;
        let (n, expected) = (number("N") as usize, variable("local_scattering", &format!("R{}", case + 1)));
        let scattering = Scattering::new(n, number("spacing"), ["asd_azimuth", "asd_elevation"].map(number));
        let matrix = scattering.matrices(&[[number("azimuth"), number("elevation")]]);
        assert_same(
            (0..n * n).map(|at| (matrix[at], expected.get(&[at / n, at % n]).unwrap())),
            &format!("case {case}"),
        );
    }
}

#[test]
#[ignore = "needs outside data"]
fn estimates_and_their_errors_are_the_books() {
    let [noise, estimates, errors] = ["Np", "Hhat", "C"].map(|name| variable("correlated", name));
    for realisation in 0..4 {
        let mut request = Request::default();
        request.rrhs = vec![data("cell-free/correlated.mat").display().to_string()];
        (request.axes, request.realisation) = ("cell-free".parse().ok(), Some(realisation));
        let drop = import(&request).unwrap().drop;
        let given = |k: usize| GivenChannels {
            channel: Some(drop.channel(k).to_vec()),
            pilot_noise: (0..12)
                .map(|at| Some(noise.get(&[at % 4, realisation, k, at / 4])? * 1e-3_f64.sqrt()))
                .collect(),
        };
        let input = Input::from(NetworkDrop::new(drop.network().clone(), (0..9).map(given).collect(), 0).unwrap());
        let ours = hcran::estimate(&input, &Options::from(method("exact"))).unwrap();
        for (k, m) in (0..9).flat_map(|k| (0..6).map(move |m| (k, m))) {
            let (rows, error) = (4 * k..4 * k + 4, ours.error_covariance.as_ref().unwrap());
            assert_same(
                rows.map(|row| (ours.channel[row * 6 + m], estimates.get(&[row, realisation, m]).unwrap())),
                "ĥ",
            );
            assert_same(
                (0..16).map(|at| (error[(16 * k + at) * 6 + m], errors.get(&[at / 4, at % 4, k, m]).unwrap())),
                "C",
            );
        }
    }
}

#[test]
#[ignore = "needs outside data"]
fn alpha_fair_beams_beat_the_books_scaled_p_mmse_in_the_sum_and_for_the_weakest() {
    let figures = |mut se: Vec<f64>| {
        se.sort_by(f64::total_cmp);
        [se.iter().sum::<f64>() / 10.0, 0.05 * se[4] + 0.95 * se[5]]
    };
    let desks = Vec::from_par_iter((1..=10).into_par_iter().map(|setup| {
        let (desk, file) = (Desk::new(), data(&format!("cell-free/setup{setup:02}.mat")));
        let said =
            desk.json(&format!("import --rrh {} --layout cell-free --realisation all --out drop.npz", file.display()));
        let notes = said["notes"].to_string();
        assert!(
            ["gainOverNoisedB", "R", "D", "pilotIndex", "p", "tau_p", "tau_c", "rho_tot"]
                .iter()
                .all(|name| notes.contains(&format!("`{name}`")))
        );
        desk
    }));
    let ours = |flags: &str| {
        let se = |desk: &Desk| {
            numbers(&column(
                &desk.json(&format!("solve drop.npz --draws 0 --threads 1 {flags}"))["users"],
                "se_realised",
            ))
        };
        let [sum, low] = figures(desks.par_iter().flat_map(se).collect());
        println!("{flags}: sum {sum:.1}, 5th percentile {low:.2}");
        [sum, low]
    };
    let theirs = figures(table("cell-free/book_se.csv").iter().map(|row| row[6].parse().unwrap()).collect());
    let [sum, low] = ours("--best --objective alpha-fair");
    assert!(sum >= 1.1 * theirs[0] && low >= 1.1 * theirs[1], "{theirs:?}");
    assert!(ours("--best")[0] > sum);
    assert!(ours("--model exact --protocol priced --objective alpha-fair")[0] > theirs[0]);
}

/// One subcarrier is taken at a time, so each is scored on covariances that only the others gave.
#[test]
#[ignore = "needs outside data"]
fn estimated_covariances_raise_the_realised_se_in_munich() {
    for users in [20, 30] {
        let mean = |covariance: &str| {
            let se = |(first, subcarrier): (usize, usize)| {
                let mut request = Request::default();
                [request.rrhs, request.mbss] = ["radio_heads", "macro"]
                    .map(|name| vec![data(&format!("munich/{name}.npz")).display().to_string()]);
                (request.axes, request.covariance) = ("sionna".parse().ok(), covariance.parse().ok());
                (request.users, request.subcarrier, request.seed) =
                    (Some((first..first + users).collect()), Some(subcarrier), subcarrier as u64);
                let mut options = Options::best();
                options.draws = 0;
                hcran::solve(&import(&request).unwrap().drop.into(), &options).unwrap().sum_se_realised.unwrap()
            };
            let runs = Vec::from_iter(
                (0..60).step_by(users).flat_map(|first| (2..32).step_by(4).map(move |tone| (first, tone))),
            );
            runs.par_iter().copied().map(se).sum::<f64>() / runs.len() as f64
        };
        let [without, with] = ["none", "estimate"].map(mean);
        println!(
            "Munich, {users} users: {without:.1} without covariances, {with:.1} with, {:+.1}%",
            100.0 * (with / without - 1.0)
        );
        assert!(with > without);
    }
}
