use crate::support::{Server, Value, wait_until};

#[test]
fn waiters_are_served_in_turn_and_time_out() {
    let server = Server::headrace(3).start();
    let mut waiters = [server.client(), server.client(), server.client()];
    let commands = ["BZPOPMAX x y z 0", "BZMPOP 0 2 w z MIN COUNT 2", "BZPOPMIN z 0"];
    for (blocked, (waiter, command)) in (1..).zip(waiters.iter_mut().zip(commands)) {
        waiter.send(command);
        wait_until("the client blocks", || {
            server.run("CLIENT LIST").text().matches("flags=b").count() == blocked
        });
    }
    assert_eq!(server.run("ZADD z 1 a 2 b 3 c 4 d").int(), 4);
    assert_eq!(waiters[0].read().texts(), ["z", "d", "4"]);
    let popped = waiters[1].read();
    let pairs: Vec<_> = popped.items()[1].items().iter().map(Value::texts).collect();
    assert_eq!(pairs, [["a", "1"], ["b", "2"]]);
    assert_eq!(waiters[2].read().texts(), ["z", "c", "3"]);
    assert_eq!(server.run("BZPOPMIN z 0.01"), Value::NilArray);
}
