//! What Rust alone takes, for `benches/python_speed.py`: it answers each line `DROP DRAWS CALLS` with the median
//! seconds of a `solve`.

use std::path::Path;
use std::time::Instant;

use hcran::{Input, Options, Overrides};

fn main() {
    if !std::env::args().any(|word| word == "--serve") {
        return println!("benches/python_speed.py runs this");
    }
    for line in std::io::stdin().lines().map(Result::unwrap) {
        let [drop, draws, calls] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("expected DROP DRAWS CALLS") };
        let (input, mut options) =
            (Input::load(Some(Path::new(drop)), &Overrides::default(), 0).unwrap(), Options::default());
        (options.draws, options.keep_slot_beams) = (draws.parse().unwrap(), true);
        let timed = |_| {
            let began = Instant::now();
            std::hint::black_box(hcran::solve(&input, &options).unwrap());
            began.elapsed().as_secs_f64()
        };
        let mut seconds = Vec::from_iter((0..calls.parse::<usize>().unwrap()).map(timed));
        seconds.sort_by(f64::total_cmp);
        println!("{}", seconds[seconds.len() / 2]);
    }
}
