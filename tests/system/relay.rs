//! A link between two real processes that can be slow, and can be listened to.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub type Recordings = Arc<Mutex<Vec<Arc<Mutex<Vec<u8>>>>>>;

/// Forwards connections to `url`, taking `per_byte`, and records each direction of each. Returns its own URL.
pub fn relay(url: &str, per_byte: Duration, recordings: &Recordings) -> String {
    let (listener, target, recordings) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), url.replace("http://", ""), recordings.clone());
    let own = format!("http://{}", listener.local_addr().unwrap());
    let pump = move |mut from: TcpStream, mut to: TcpStream| {
        let (recording, mut buffer) = (Arc::new(Mutex::new(Vec::new())), [0; 4096]);
        recordings.lock().unwrap().push(recording.clone());
        to.set_nodelay(true).unwrap();
        std::thread::spawn(move || {
            while let Ok(length @ 1..) = from.read(&mut buffer) {
                recording.lock().unwrap().extend(&buffer[..length]);
                std::thread::sleep(per_byte * length as u32);
                drop(to.write_all(&buffer[..length]));
            }
        });
    };
    std::thread::spawn(move || {
        for near in listener.incoming().map(Result::unwrap) {
            let far = TcpStream::connect(&target).unwrap();
            pump(near.try_clone().unwrap(), far.try_clone().unwrap());
            pump(far, near);
        }
    });
    own
}
