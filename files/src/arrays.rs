//! What goes to another algorithm, and what comes back from it.
//!
//! Their rows run over the antennas of all sites in order, idle ones too. User m receives hₘᴴw. With several antennas,
//! a user has a column for each in a channel, and one per stream in the weights.

use hcran_common::{C64, Invalid};

/// Beams as a matrix, shaped as an export's `w`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Weights {
    /// `[site antenna, user]`, or `[slot, subcarrier, site antenna, user]`.
    pub shape: Vec<usize>,
    /// In √W, with the last axis running fastest.
    pub values: Vec<C64>,
    /// The pilots that they were designed for, if that is known; `None` for an unserved user.
    pub pilots: Option<Vec<Option<usize>>>,
    /// The user of each column. Without it they run user after user, with the same limit on the streams of each.
    pub user_of_stream: Option<Vec<usize>>,
}

impl Weights {
    /// Weights for unknown pilots.
    pub fn new(shape: Vec<usize>, values: Vec<C64>) -> Self {
        Self { shape, values, pilots: None, user_of_stream: None }
    }

    /// Refuses another shape than `[slots, subcarriers, rows, users]`, whose first two may be left out if they are 1.
    #[doc(hidden)]
    pub fn check(&self, expected: [usize; 4]) -> Result<(), Invalid> {
        /// Far past any power limit, and far from an overflow.
        const LARGEST_W: f64 = 1e30;
        // MATLAB leaves out trailing axes of length 1.
        let fits = |expected: &[usize]| {
            expected.strip_prefix(&self.shape[..]).is_some_and(|rest| rest.iter().all(|&length| length == 1))
        };
        let is_single = expected[..2] == [1, 1];
        if !(fits(&expected) || is_single && fits(&expected[2..])) {
            let axes = if is_single { "[site antenna, user]" } else { "[slot, subcarrier, site antenna, user]" };
            let shape = &expected[if is_single { 2 } else { 0 }..];
            let expected = format_args!("{shape:?}, for {axes} with the antennas of all sites in order, idle ones too");
            return Err(Invalid::field("shape of the ‹weights›", format_args!("{:?}", self.shape), expected));
        }
        Invalid::unless_length("‹weights›", self.values.len(), expected.iter().product(), "place in their shape")?;
        match self.values.iter().position(|weight| !(0.0..=LARGEST_W).contains(&weight.norm_sqr())) {
            None => Ok(()),
            Some(at) => Err(Invalid::field(
                format_args!("‹weights› of row {} and user {}", at / expected[3] % expected[2], at % expected[3]),
                format_args!("[{:?}, {:?}]", self.values[at].re, self.values[at].im),
                "a finite number in √W, of magnitude at most 1e15",
            )),
        }
    }
}

/// All that the sites know after training. The last axis of each array runs fastest.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Estimates {
    /// Of `channel`: `[site antenna, user]`, or `[slot, subcarrier, site antenna, user]` if there are several of either.
    pub shape: Vec<usize>,
    /// ĥ.
    pub channel: Vec<C64>,
    /// δ as `[site, user]`: the error's mean power gain per antenna.
    pub error_variance: Vec<f64>,
    /// Only with covariances: the error's as `[site antenna, antenna, user]`, with zeros past a site's own antennas.
    pub error_covariance: Option<Vec<C64>>,
    /// `[site, user]`.
    pub serving: Vec<bool>,
    /// Per site.
    pub max_power_w: Vec<f64>,
    /// N₀.
    pub noise_w: f64,
    /// 1 − τ/(T·`sound_every`).
    pub pre_log: f64,
}
