//! A drop in binary form: an `.npz` file with the arrays `header`, `channel` and `pilot_noise`.
//!
//! `header` is the drop's JSON without channels. `channel` is h as `[slot, subcarrier, site antenna, user]`, and
//! `pilot_noise` is `[site antenna, pilot]`. The rows run over all sites in order, as in an export. A user has a
//! column for each of its antennas.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use hcran_common::network::{Air, Layout, NetworkDrop, limits};
use hcran_common::{C64, Invalid};
use npyz::num_complex::Complex32;
use npyz::{DType, NpyFile, Order, WriteOptions, WriterBuilder};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::{DROP, SiteContent};
use crate::text::LARGEST_FILE;

/// Whether `path` begins as a zip archive does. A pipe is not looked at, since it can be read only once.
pub(crate) fn is_archive(path: &Path) -> bool {
    let mut start = [0; 4];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *b"PK\x03\x04"
}

/// Drawn fading is written out, one slot in memory at a time.
pub(super) fn write(out: &mut dyn Write, drop: &NetworkDrop) -> io::Result<()> {
    let (network, pilots) = (drop.network(), drop.most_pilots());
    let (timeline, users) = (network.timeline(), network.users().len());
    let rows: usize = network.sites().iter().map(|site| site.antennas).sum();
    let shape = [timeline.slots, timeline.subcarriers, rows, users];
    let sites: Vec<usize> = (0..network.sites().len()).collect();
    let mut air = Air::new(network, &sites, sites.iter().map(|&k| drop.source(k, 0))).map_err(io::Error::other)?;

    // Channels are noise to a compressor.
    let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    let (mut zip, mut header) = (ZipWriter::new_stream(out), Vec::new());
    super::write(&mut header, &[("format", DROP)], network, |_| None, false)?;
    zip.start_file("header.npy", stored)?;
    let bytes = DType::new_scalar(format!("|S{}", header.len()).parse().map_err(io::Error::other)?);
    let mut writer = WriteOptions::<[u8]>::new().dtype(bytes).shape(&[]).writer(&mut zip).begin_nd()?;
    writer.push(&header).and_then(|()| writer.finish())?;

    let matrix = |shape: &[usize]| {
        WriteOptions::<C64>::new().default_dtype().shape(&shape.iter().map(|&length| length as u64).collect::<Vec<_>>())
    };
    zip.start_file("channel.npy", stored)?;
    let mut writer = matrix(&shape).writer(BufWriter::new(&mut zip)).begin_nd()?;
    for (slot, subcarrier) in
        (0..timeline.slots).flat_map(|slot| (0..timeline.subcarriers).map(move |tone| (slot, tone)))
    {
        air.tune(network, slot, subcarrier);
        writer.extend(sites.iter().flat_map(|&k| transposed(air.channel(k), network.sites()[k].antennas)))?;
    }
    writer.finish()?;

    let noise: Vec<_> = sites.iter().map(|&k| drop.site_channels(k, pilots).pilot_noise).collect();
    let pilots = sites.iter().map(|&k| noise[k].len() / network.sites()[k].antennas).min().unwrap_or(0);
    zip.start_file("pilot_noise.npy", stored)?;
    let mut writer = matrix(&[rows, pilots]).writer(BufWriter::new(&mut zip)).begin_nd()?;
    for (noise, site) in noise.iter().zip(network.sites()) {
        writer.extend(transposed(&noise[..pilots * site.antennas], site.antennas))?;
    }
    writer.finish()?;
    zip.finish().map(|_| ()).map_err(io::Error::from)
}

/// A matrix of rows of this `width`, column after column.
fn transposed(matrix: &[C64], width: usize) -> impl Iterator<Item = C64> {
    (0..width).flat_map(move |column| matrix.iter().skip(column).step_by(width).copied())
}

pub(super) fn check_entries(shape: &[usize]) -> Result<(), Invalid> {
    let entries = shape.iter().copied().fold(1, usize::saturating_mul);
    Invalid::unless_within("slots × subcarriers × antennas × users", entries, 0..=limits::CHANNEL_ENTRIES)
}

/// As [`super::read`].
pub(crate) fn read(path: &Path) -> Result<(Layout, Vec<SiteContent>), Invalid> {
    let mut zip = ZipArchive::new(BufReader::new(File::open(path).map_err(damaged)?)).map_err(damaged)?;
    if zip.index_for_name("header.npy").is_none() {
        return Err(Invalid::new("found an .npz file with no `header`, expected a drop (`hcran import` reads arrays)"));
    }
    let known = ["header.npy", "channel.npy", "pilot_noise.npy"];
    if let Some(name) = (0..zip.len()).find(|&index| !known.iter().any(|name| zip.index_for_name(name) == Some(index)))
    {
        let name = String::from_utf8_lossy(zip.by_index(name).map_err(damaged)?.name_raw()).into_owned();
        return Err(Invalid::unknown_key(&name, &known));
    }
    let header = member(&mut zip, "header", |array| {
        if array.len() != 1 || array.dtype().num_bytes().is_none_or(|bytes| bytes as u64 > LARGEST_FILE) {
            return Err(Invalid::new("expected one string of bytes"));
        }
        array.into_vec::<Vec<u8>>().map_err(damaged)
    })?;
    let header = String::from_utf8(header.unwrap_or_default().concat()).map_err(damaged)?;
    let (layout, mut sites) = super::read(super::open(&header, &[DROP])?.1, &[])?;
    if sites.iter().any(|site| *site != SiteContent::default()) {
        return Err(Invalid::field("header", "channels or pilot noise", "them in the arrays beside it"));
    }

    let (timeline, users) = (layout.timeline, layout.users.iter().map(|user| user.antennas).sum());
    let rows: usize = layout.sites.iter().map(|site| site.antennas).sum();
    let shape = [timeline.slots, timeline.subcarriers, rows, users];
    let channel =
        member(&mut zip, "channel", |array| complex(array, &shape, "[slot, subcarrier, site antenna, user]"))?;
    let noise = member(&mut zip, "pilot_noise", |array| {
        let pilots = array.shape().last().map_or(0, |&pilots| pilots as usize);
        Ok((pilots, complex(array, &[rows, pilots], "[site antenna, pilot]")?))
    })?;
    let mut first = 0;
    for (content, antennas) in sites.iter_mut().zip(layout.sites.iter().map(|site| site.antennas)) {
        let of_site = |matrix: &[C64], width: usize| -> Vec<C64> {
            transposed(&matrix[first * width..][..antennas * width], width).collect()
        };
        let matrices = channel.as_ref().map(|channel| channel.chunks((rows * users).max(1)));
        content.series = matrices.map(|matrices| matrices.flat_map(|matrix| of_site(matrix, users)).collect());
        content.first.pilot_noise = noise.as_ref().map(|(pilots, noise)| of_site(noise, *pilots));
        first += antennas;
    }
    Ok((layout, sites))
}

/// Gives the array `name` to `read`, if the archive has it.
fn member<T>(
    zip: &mut ZipArchive<BufReader<File>>,
    name: &str,
    read: impl FnOnce(NpyFile<&mut dyn Read>) -> Result<T, Invalid>,
) -> Result<Option<T>, Invalid> {
    let Some(index) = zip.index_for_name(&format!("{name}.npy")) else { return Ok(None) };
    let attempt = || {
        let (mut file, mut start) = (BufReader::new(zip.by_index(index).map_err(damaged)?), [0; 7]);
        file.read_exact(&mut start).map_err(damaged)?;
        // Later versions exist for headers of over 64 kB, which the parser would allocate unseen.
        if start != *b"\x93NUMPY\x01" {
            return Err(damaged("it is not a plain NumPy array"));
        }
        let value = read(NpyFile::new(&mut start.chain(&mut file) as &mut dyn Read).map_err(damaged)?)?;
        // The member's checksum is tested at its end.
        match file.read(&mut [0]).map_err(damaged)? {
            0 => Ok(Some(value)),
            _ => Err(damaged("it has more entries than its shape")),
        }
    };
    let read = catch_unwind(AssertUnwindSafe(attempt)).unwrap_or_else(|_| Err(damaged("its header makes no sense")));
    read.map_err(|error| error.within(name))
}

/// The entries of a complex array of this `shape` in C order, whatever its own order and precision.
fn complex(array: NpyFile<&mut dyn Read>, shape: &[usize], axes: &str) -> Result<Vec<C64>, Invalid> {
    if !array.shape().iter().copied().eq(shape.iter().map(|&length| length as u64)) {
        return Err(Invalid::field(
            "shape",
            format_args!("{:?}", array.shape()),
            format_args!("{shape:?}, for {axes}"),
        ));
    }
    check_entries(shape)?;
    let (order, strides) = (array.order(), array.strides().to_vec());
    let widened = |z: Complex32| C64::new(z.re.into(), z.im.into());
    let values: io::Result<Vec<C64>> = match array.try_data::<C64>() {
        Ok(values) => values.collect(),
        Err(array) => {
            let found = array.dtype().descr();
            let values = array.data().map_err(|_| Invalid::field("type", found, "complex numbers"))?;
            values.map(|value| value.map(widened)).collect()
        }
    };
    let values = values.map_err(damaged)?;
    let place = |mut index: usize| {
        let along = |(&length, &stride): (&usize, &u64)| {
            let at = index % length;
            index /= length;
            at * stride as usize
        };
        shape.iter().zip(&strides).rev().map(along).sum::<usize>()
    };
    Ok(if order == Order::C { values } else { (0..values.len()).map(|index| values[place(index)]).collect() })
}

fn damaged(cause: impl std::fmt::Display) -> Invalid {
    Invalid::new(format_args!("the file is damaged or cut short: {cause}"))
}
