//! Checks against published optima and other people's files, which are not in the repository.
//! They run with `HCRAN_DATA=FOLDER cargo test -- --ignored`.

use std::path::PathBuf;

use hcran_common::network::{GivenChannels, Network, NetworkDrop, Site, SiteKind, User};
use hcran_common::{C64, Key, pilots};
use hcran_interop::arrays::ArrayFile;
use rayon::prelude::*;

use crate::checks::{method, scenario, solve};

pub fn data(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("HCRAN_DATA").expect("set HCRAN_DATA to the folder of outside data")).join(path)
}

pub fn table(path: &str) -> Vec<Vec<String>> {
    std::fs::read_to_string(data(path))
        .unwrap()
        .lines()
        .skip(1)
        .map(|line| line.split(',').map(String::from).collect())
        .collect()
}

/// The sum rate without the pre-log that `--best --csi perfect --restarts 32` reaches.
fn best_sum_rate(keys: &str, sites: Vec<(Site, Vec<C64>)>, users: Vec<User>) -> f64 {
    let (sites, given) = sites
        .into_iter()
        .map(|(site, channel)| (site, GivenChannels { channel: Some(channel), pilot_noise: None }))
        .unzip();
    let drop = NetworkDrop::new(Network::new(scenario(keys).layout(sites, users)).unwrap(), given, 0).unwrap();
    let (plan, design) = solve(&drop, &method("best+perfect+restarts=32"), 0);
    design.sum_se_bound() / plan.pre_log(drop.network())
}

#[test]
#[ignore = "needs outside data"]
fn refined_reaches_the_chromatic_number_of_every_graph() {
    let graphs = table("colouring/chromatic.csv");
    assert_eq!(graphs.len(), 17);
    for graph in graphs {
        let text = std::fs::read_to_string(data(&format!("colouring/{}.col", graph[0]))).unwrap();
        let ends = |line: &str| {
            Some(line.strip_prefix("e ")?.split_whitespace().map(|v| v.parse::<usize>().unwrap() - 1).collect())
        };
        let edges: Vec<Vec<usize>> = text.lines().filter_map(ends).collect();
        let vertices = edges.iter().flatten().max().unwrap() + 1;
        let users =
            (0..vertices).map(|v| User::new((0..edges.len()).filter(|&k| edges[k].contains(&v)).collect())).collect();
        let sites = vec![Site::new(SiteKind::Rrh, 1, 27.0, vec![-100.0; vertices]); edges.len()];
        let mut layout = scenario("").layout(sites, users);
        for (seed, asked) in [(0, 1), (1, 1), (2, 5), (3, 20)] {
            layout.pilots = asked;
            let network = Network::new(layout.clone()).unwrap();
            let [plan, dsatur] =
                ["refined", "dsatur"].map(|name| pilots::schedule(&network, &method(name), Key::new(seed)).unwrap());
            assert!(graph[0] != "queen6_6" || dsatur.min_pilots() == 9);
            assert_eq!(
                (plan.min_pilots().to_string(), plan.pilots()),
                (graph[1].clone(), plan.min_pilots().max(asked)),
                "{}",
                graph[0]
            );
        }
    }
}

#[test]
#[ignore = "needs outside data"]
fn restarts_come_within_half_a_percent_of_the_certified_power_control_optima() {
    let gains = ArrayFile::open(&data("power-control/gains.npy")).unwrap().read(None).unwrap();
    let share = |row: &Vec<String>| {
        let (users, channel): (usize, usize) = (row[0].parse().unwrap(), row[1].parse().unwrap());
        let site = |k: usize| {
            let gains = (0..users).map(|m| gains.get(&[channel, m, k]).unwrap().re);
            (
                Site::new(SiteKind::Rrh, 1, 30.0, gains.clone().map(|g| 10.0 * g.log10()).collect()),
                gains.map(|g| g.sqrt().into()).collect(),
            )
        };
        let (rate, optimum) = (
            best_sum_rate(
                "noise_dbm=10",
                (0..users).map(site).collect(),
                (0..users).map(|k| User::new(vec![k])).collect(),
            ),
            row[2].parse::<f64>().unwrap(),
        );
        assert!(rate <= optimum + 0.0101, "{row:?}: {rate} beats a certified optimum");
        rate / optimum
    };
    let shares: Vec<f64> = table("power-control/optima.csv").par_iter().map(share).collect();
    let mean = shares.iter().sum::<f64>() / shares.len() as f64;
    println!("power control: {:.3}% of {} optima", 100.0 * mean, shares.len());
    assert!(shares.len() == 1900 && mean >= 0.995);
}

#[test]
#[ignore = "needs outside data"]
fn restarts_reach_the_published_miso_optimum() {
    let channels = ArrayFile::open(&data("miso/channels_K4_N4.npy")).unwrap().read(None).unwrap();
    let rate = |index: usize| {
        let channel = (0..16).map(|n| channels.get(&[index, n / 4, n % 4]).unwrap()).collect();
        best_sum_rate(
            "noise_dbm=30",
            vec![(Site::new(SiteKind::Mbs, 4, 40.0, vec![0.0; 4]), channel)],
            vec![User::new(vec![0]); 4],
        )
    };
    let mean = (0..100).map(rate).sum::<f64>() / 100.0;
    println!("MISO: {mean:.3} bit");
    assert!((9.75..9.85).contains(&mean));
}

#[test]
#[ignore = "needs outside data"]
fn matlabs_own_files_read_correctly_or_are_refused() {
    for version in ["v6", "v7", "v7.3"] {
        let read = |file: &str, name: &str| {
            ArrayFile::open(&data(&format!("mat/{version}/{file}.mat"))).unwrap().read(Some(name))
        };
        let (complex, cube) = (read("complex", "imaginary").unwrap(), read("array", "a2x2x2").unwrap());
        let expected = [(1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1), (0, 1)]
            .map(|(re, im)| Some(C64::new(re.into(), im.into())));
        assert_eq!([0, 1, 2, 3, 4, 5, 6].map(|n| complex.get(&[0, n])), expected);
        let pages =
            [0, 1].map(|page| [0, 1].map(|row| [0, 1].map(|column| cube.get(&[row, column, page]).unwrap().re)));
        assert_eq!(pages, [[[1.0, 3.0], [4.0, 2.0]], [[1.0, 2.0], [3.0, 4.0]]]);
        assert_eq!(
            (read("array", "a1x2").unwrap().shape(), read("array", "a2x1").unwrap().shape()),
            (&[1, 2][..], &[2, 1][..])
        );
        for name in ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "single", "double"] {
            assert_eq!(read("simple", name).unwrap().get(&[0, 0]), Some(C64::ONE), "{version} {name}");
        }
        for (file, name, word) in [
            ("array", "empty", "empty"),
            ("array", "string", "text"),
            ("simple", "logical", "logical"),
            ("cell", "cell", "cell array"),
            ("struct", "s", "struct"),
        ] {
            let message = read(file, name).unwrap_err().to_string();
            assert!(message.split_once("found").is_some_and(|(_, rest)| rest.contains(word)), "{version}: {message}");
        }
    }
}
