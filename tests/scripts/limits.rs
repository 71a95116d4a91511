//! Scripts that run too long, take too much, or try to leave the sandbox.

use crate::functions::library;
use crate::support::{Client, Server, encode, wait_until};
use crate::{SHARD_COUNTS, assert_fails, eval};

fn impatient(shards: usize) -> Server {
    Server::headrace(shards).set("busy-reply-threshold", 20).start()
}

/// Sends a request that does not end, and waits until the server says so.
fn hang(server: &Server, request: &[&str]) -> Client {
    let mut runner = server.client();
    let mut other = server.client();
    runner.send_raw(&encode(request));
    // It takes a lease. A command that is already in a round behind the script would wait for it.
    wait_until("the server is busy", || other.run("RANDOMKEY").is_error("BUSY"));
    runner
}

#[test]
fn no_script_can_dodge_a_kill() {
    let runaways = [
        "while true do end",
        "while true do redis.pcall('get', 'a') end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function fan(n) for i = 1, n > 0 and 20 or 0 do pcall(coroutine.wrap(fan), n - 1) end end fan(30)",
    ];
    for shards in SHARD_COUNTS {
        let server = impatient(shards);
        for script in runaways {
            let mut runner = hang(&server, &["EVAL", script, "0"]);
            for _ in 0..shards {
                assert_fails(server.run("SET a 1"), "You can only call SCRIPT KILL");
            }
            assert_fails(server.run("FUNCTION KILL"), "BUSY");
            server.ok("SCRIPT KILL");
            assert_fails(runner.read(), "Script killed by user");
            assert_eq!(eval(&mut runner, "return redis.call('exists', 'a')"), 0);
        }
    }
}

#[test]
fn a_kill_that_comes_early_waits_for_the_threshold() {
    for (shards, scope) in [(1, "all"), (4, "all"), (4, "declared")] {
        let server = Server::headrace(shards)
            .set("busy-reply-threshold", 200)
            .set("script-key-scope", scope)
            .start();
        let mut runner = server.client();
        let mut killer = server.client();
        runner.send_raw(&encode([
            "EVAL",
            "redis.log(redis.LOG_WARNING, 'spinning') while true do end",
            "1",
            "a",
        ]));
        server.wait_for_log("spinning");
        killer.ok("SCRIPT KILL");
        assert_fails(runner.read(), "Script killed by user");
    }
}

#[test]
fn a_busy_function_is_shown_and_killed() {
    for shards in SHARD_COUNTS {
        let server = impatient(shards);
        server.client().call(["FUNCTION", "LOAD", &library("lib", "spin", "while true do end")]);
        let mut runner = hang(&server, &["FCALL", "spin", "0", "x"]);
        let running = server.run("FUNCTION STATS").field("running_script");
        assert_eq!(running.field("command").texts(), ["FCALL", "spin", "0", "x"]);
        assert_fails(server.run("SCRIPT KILL"), "You can only call FUNCTION KILL");
        server.ok("FUNCTION KILL");
        assert_fails(runner.read(), "Script killed by user");
        assert_fails(
            runner.call(["FUNCTION", "LOAD", "#!lua name=slow\nwhile true do end"]),
            "LOAD timeout",
        );
    }
}

#[test]
fn only_shutdown_nosave_ends_a_script_that_has_written() {
    for shards in SHARD_COUNTS {
        let mut server = impatient(shards);
        let _runner = hang(&server, &["EVAL", "redis.call('set', 'a', 1) while true do end", "0"]);
        assert_fails(server.run("SCRIPT KILL"), "UNKILLABLE");
        assert_fails(server.run("SHUTDOWN"), "BUSY");
        assert!(server.shutdown("NOSAVE").success());
    }
}

#[test]
fn a_script_that_holds_one_shard_can_be_killed_too() {
    let server = impatient(4);
    server.ok("CONFIG SET script-key-scope declared");
    for key in ["a", "b", "c", "d"] {
        let mut runner = hang(&server, &["EVAL", "while true do end", "1", key]);
        server.ok("SCRIPT KILL");
        assert_fails(runner.read(), "Script killed by user");
        for _ in 0..4 {
            server.ok("MSET a 1 b 2 c 3 d 4");
        }
    }
}

#[test]
fn memory_is_limited_but_garbage_does_not_count() {
    let server = Server::headrace(1).set("script-max-memory", "8mb").start();
    let client = &mut server.client();
    let shared = "local t = {('x'):rep(1000)} for i = 1, 15 do t = {t, t, t, t} end";
    for script in [
        "local t = {} for i = 1, 1e9 do t[i] = i end",
        "return ('x'):rep(2^30)",
        "local s = 'x' while true do s = s .. s end",
        "return cjson.decode('[' .. ('[],'):rep(1e6) .. '1]')",
        &format!("{shared} return t"),
        // The coroutine's stack must grow when there is no room left.
        "local co, t, full = coroutine.wrap(function() end), {} for i = 1, 7000 do t[i] = i end \
         local function fill() while true do full = {full} end end \
         local function resume(...) pcall(fill) co(...) fill() end resume(unpack(t))",
        &format!("{shared} return cjson.encode(t)"),
        &format!("{shared} return cmsgpack.pack(t)"),
    ] {
        assert_fails(eval(client, script), "script-max-memory");
    }
    assert_eq!(
        eval(client, "collectgarbage('stop') for i = 1, 3e5 do local t = {i} end return 1"),
        1
    );
    assert!(server.info().int("used_memory_lua") < 8 << 20);
}

#[test]
fn depth_and_size_give_errors_rather_than_crashes() {
    let server = Server::headrace(1).start();
    let client = &mut server.client();
    for (script, error) in [
        ("local t = {} t[1] = t return t", "nested too deeply"),
        ("local t = {} t.map = {[t] = t} return t", "nested too deeply"),
        ("local function f() return 1 + f() end return f()", "stack overflow"),
        ("local function f() error(select(2, pcall(f)), 0) end f()", "stack overflow"),
        ("return cmsgpack.unpack(('\\145'):rep(1e5))", "stack overflow"),
        ("return cmsgpack.unpack(('\\1'):rep(1e5))", "stack overflow"),
        ("return struct.unpack(('b'):rep(1e4), ('x'):rep(1e4))", "stack overflow"),
        (
            "cjson.decode_max_depth(1e9) return cjson.decode(('{\"a\":'):rep(1e5))",
            "too many nested",
        ),
        (
            "cjson.encode_max_depth(1e9) local t = {} t.t = t return cjson.encode(t)",
            "excessive nesting",
        ),
        ("return unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("return unpack({}, 0, 2^31 - 1)", "too many results"),
        ("return ('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("return cmsgpack.unpack('\\129\\192\\1')", "table index is nil"),
        ("error({})", "unknown error"),
    ] {
        assert_fails(eval(client, script), error);
    }
    // Each callback of `gsub` takes kilobytes of the thread's stack.
    for deepest in [
        "cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e5))",
        "cjson.encode_max_depth(1e9) local t = {} t[1] = t cjson.encode(t)",
    ] {
        let script = format!(
            "local function f(n) if n == 0 then {deepest} end ('a'):gsub('a', function() f(n - 1) end) end f(190)"
        );
        assert_fails(eval(client, &script), "nest");
    }
    let many = "local t = {} for i = 1, 7997 do t[i] = i end";
    assert_eq!(
        eval(client, &format!("{many} return redis.pcall('rpush', 'l', 1, 2, 3, 4, unpack(t))")),
        8001
    );
    assert_eq!(eval(client, &format!("{many} return pcall(bit.bor, 1, 2, 3, 4, unpack(t))")), 1);
}

#[test]
fn a_script_leaves_nothing_for_the_next() {
    let server = Server::headrace(1).start();
    let client = &mut server.client();
    for script in [
        "rawset(_G, 'x', 1)",
        "rawset(redis, 'call', 1)",
        "table.insert(cjson, 1)",
        "setmetatable(_G, nil)",
        "select(2, pairs(math)).pi = 3",
        "getmetatable('').__index.len = nil",
        "loadstring('x = 1')()",
    ] {
        assert_fails(eval(client, script), "readonly table");
    }
    assert_fails(
        eval(client, "assert(loadstring(string.dump(function() end)))"),
        "only source text",
    );
    assert_fails(eval(client, "\x1bLua"), "only source text");
    assert_fails(eval(client, "os.exit()"), "attempt to call field 'exit'");
    assert_eq!(eval(client, "redis.setresp(3) return cjson.encode_number_precision(2)"), 2);
    assert_eq!(
        eval(client, "return cjson.encode({1.234, redis.call('get', 'none')})"),
        "[1.234,false]"
    );
}

#[test]
fn access_is_checked_only_for_a_whole_command() {
    let server = Server::headrace(1).start();
    server.ok("ACL SETUSER reader on nopass +@all %R~a*");
    let client = &mut server.client();
    client.ok("AUTH reader any");
    assert_fails(eval(client, "return redis.acl_check_cmd('bitfield')"), "Wrong number of args");
    assert_eq!(eval(client, "return redis.acl_check_cmd('bitfield', 'a')"), 1);
}

#[test]
fn the_descriptions_of_functions_count_toward_the_memory_limit() {
    let server = Server::headrace(1).set("script-max-memory", "4mb").start();
    let source = "#!lua name=wordy
        local text = 'x' for i = 1, 18 do text = text .. text end
        local it = {callback = function() end, description = text}
        for i = 1, 100 do it.function_name = 'f' .. i redis.register_function(it) end";
    assert_fails(server.client().call(["FUNCTION", "LOAD", source]), "memory");
}
