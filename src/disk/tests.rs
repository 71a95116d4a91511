use std::io::ErrorKind;
use std::sync::mpsc::channel;

use super::*;

#[test]
fn the_ring_and_blocking_calls_give_the_same_results() {
    async fn exercise(io: Io) {
        let file = io.call(|| File::unnamed(&std::env::temp_dir())).await.unwrap();
        let bytes: Vec<u8> = (0..=250).cycle().take(3_000_001).collect();
        io.write_at(&file, 5, &bytes).await.unwrap();
        io.sync_data(&file).await.unwrap();
        assert!(io.read_at(&file, 12, bytes.len() - 7).await.unwrap() == bytes[7..]);
        let past_the_end = io.read_at(&file, 12, bytes.len()).await.unwrap_err();
        assert_eq!(past_the_end.kind(), ErrorKind::UnexpectedEof);

        let full = std::fs::File::options().write(true).open("/dev/full").unwrap().into();
        let refusal = io.write_at(&full, 0, b"x").await.unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    }
    run_here(exercise);
    Queue::Stream.wait_for(exercise);
}

#[test]
fn stuck_spools_and_spills_do_not_hold_up_the_log() {
    let releases = [Queue::Spool, Queue::Stream].map(|queue| {
        let (release, released) = channel::<()>();
        let (enter, entered) = channel();
        let stick = move || {
            enter.send(()).unwrap();
            _ = released.recv();
        };
        queue.spawn(async |io| io.call(stick).await);
        entered.recv().unwrap();
        release
    });
    let synced = Queue::Log.wait_for(async |io| {
        let file = io.call(|| File::unnamed(&std::env::temp_dir())).await?;
        io.sync_data(&file).await
    });
    synced.unwrap();
    drop(releases);
}
