//! The `hcran` crate as a program would use it.

use std::thread;

use hcran::{Csi, Error, Input, Options, Overrides, Processes, Progress, Scenario, Scheme, Study};

use crate::checks::{assert_same_numbers, scenario};
use crate::support::processes::{Desk, wait_until};

fn processes() -> Processes {
    let mut processes = Processes::default();
    processes.program = env!("CARGO_BIN_EXE_hcran").into();
    processes
}

#[test]
fn the_library_gives_the_commands_numbers() {
    let (input, options) = (Input::draw(&scenario("cells=2"), 7).unwrap(), Options::best());
    let expected = Desk::new().json("solve --best --seed 7 --set cells=2");
    for outcome in [hcran::solve(&input, &options), hcran::run(&input, &options, &processes())] {
        let found = serde_json::to_value(outcome.unwrap()).unwrap();
        assert_same_numbers(&found, &expected);
        assert_eq!(found["users"], expected["users"]);
    }
    assert_eq!(hcran::schedule(&input, &options).unwrap().sum_mse, expected["sum_mse"]);
}

#[test]
fn its_errors_name_options_and_the_command_spells_them_as_flags() {
    let input = Input::draw(&Scenario::default(), 0).unwrap();
    let refusal = |change: fn(&mut Options, &mut Processes)| {
        let (mut options, mut processes) = (Options::default(), processes());
        change(&mut options, &mut processes);
        hcran::run(&input, &options, &processes).unwrap_err()
    };
    for (error, name) in [
        (refusal(|options, _| options.settings.max_iterations = 0), "`max_iterations`"),
        (refusal(|options, _| options.weight_bits = Some(1)), "`weight_bits`"),
        (refusal(|options, _| options.draws = usize::MAX), "`draws`"),
        (refusal(|_, processes| processes.timeout = Default::default()), "`timeout`"),
        (
            refusal(|options, processes| (options.settings.csi, processes.fronthaul) = (Csi::Perfect, true)),
            "`fronthaul`",
        ),
        (Overrides::parse(&["users".to_owned()]).unwrap_err().into(), "`set`"),
    ] {
        let message = error.to_string();
        assert!(matches!(error, Error::Input(_)) && message.contains(name) && !message.contains("--"), "{message}");
    }
    Desk::new().refuses("solve --max-iterations 0", &["--max-iterations: found 0"]);
    assert!(matches!(refusal(|_, processes| processes.program = "/no/such/hcran".into()), Error::Io(_)));
}

#[test]
fn another_thread_can_follow_and_stop_any_call() {
    let (desk, mut study) = (Desk::new(), Study::default());
    (study.drops, study.schemes) = (100_000_000, vec![Scheme::named_after(Default::default())]);
    let input = |keys: &str| Input::draw(&scenario(keys), 0).unwrap();
    let endless = |progress: &Progress| {
        let mut options = Options::from(crate::checks::method("rho=0+max-iterations=100000+restarts=10000"));
        options.progress = progress.clone();
        options
    };
    let exhaustive = |progress: &Progress| {
        let mut options = endless(progress);
        options.settings.scheduler = Some(hcran::Scheduler::Exhaustive);
        hcran::schedule(&input("users=10 cells=2 shadowing_db=0 loss_exponent=0 loss_at_1m_db=100"), &options).map(drop)
    };
    type Call<'a> = &'a (dyn Fn(&Progress) -> Result<(), Error> + Sync);
    let calls: [(&str, Call<'_>); 4] = [
        ("rounds", &|progress| hcran::solve(&input(""), &endless(progress)).map(drop)),
        ("rounds", &|progress| hcran::run(&input(""), &endless(progress), &processes()).map(drop)),
        ("exhaustive", &exhaustive),
        ("drops", &|progress| hcran::sweep(&study, &desk.path("study"), None, progress).map(drop)),
    ];
    for (task, call) in calls {
        let progress = Progress::default();
        thread::scope(|scope| {
            let working = scope.spawn(|| call(&progress));
            let is_under_way = || progress.step().is_some_and(|step| step.task.contains(task) && step.done > 0);
            wait_until(task, || is_under_way() || working.is_finished());
            progress.stop();
            let ended = working.join().unwrap();
            assert!(matches!(ended, Err(Error::Interrupted)), "{task}: {ended:?}");
        });
    }
}
