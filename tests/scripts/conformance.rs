//! The same requests to Headrace and to Redis must get the same replies.

use crate::SHARD_COUNTS;
use crate::support::{Server, Value};

fn assert_same_replies(requests: &[Vec<&str>]) {
    for (shards, resp3) in SHARD_COUNTS.into_iter().zip([false, true]) {
        let servers = [Server::headrace(shards).start(), Server::redis().start()];
        let mut clients =
            servers.each_ref().map(|it| if resp3 { it.client().resp3() } else { it.client() });
        let differences: Vec<_> = requests
            .iter()
            .map(|request| (request, clients.each_mut().map(|client| client.call(request))))
            .filter(|(_, [ours, theirs]): &(_, [Value; 2])| ours != theirs)
            .map(|(request, [ours, theirs])| {
                format!("{request:?}\n  ours:  {ours:?}\n  Redis: {theirs:?}")
            })
            .collect();
        assert!(differences.is_empty(), "with {shards} shards:\n{}", differences.join("\n"));
    }
}

#[test]
fn scripts_give_what_they_give_in_redis() {
    let scripts = include_str!("cases.lua").lines().filter(|line| !line.starts_with("--"));
    let requests = scripts.map(|script| vec!["EVAL", script, "2", "a", "b", "1", "two"]);
    assert_same_replies(&requests.collect::<Vec<_>>());
}

#[test]
fn script_commands_answer_as_in_redis() {
    let digest = "E0E1F9FABFC9D4800C877A703B823AC0578FF8DB";
    let mut requests = vec![
        vec!["EVALSHA", digest, "0"],
        vec!["EVALSHA", "short", "x"],
        vec!["SCRIPT", "LOAD", "return 1"],
        vec!["SCRIPT", "LOAD", "return ("],
        vec!["EVALSHA", digest, "0"],
        vec!["EVALSHA_RO", digest, "0"],
        vec!["SCRIPT", "EXISTS", digest, "x"],
        vec!["SCRIPT", "FLUSH", "x"],
        vec!["SCRIPT", "FLUSH", "ASYNC"],
        vec!["EVALSHA", digest, "0"],
        vec!["SCRIPT", "KILL"],
        vec!["EVAL", "return 1", "x"],
        vec!["EVAL", "return 1", "-1"],
        vec!["EVAL", "return 1", "2", "a"],
        vec!["EVAL_RO", "return redis.call('del', 'a')", "0"],
        vec!["EVAL_RO", "return redis.call('publish', 'a', 'b')", "0"],
        vec!["EVAL_RO", "#!lua\nreturn 1", "0"],
        vec!["MULTI"],
        vec!["EVAL", "return redis.call('incr', 'a')", "0"],
        vec!["EVAL", "redis.call('incr', 'b') error('late')", "0"],
        vec!["MGET", "a", "b"],
        vec!["EXEC"],
    ];
    let headed = [
        "#!lua\nerror('on line 2')",
        "#!lua flags=\nreturn 1",
        "#!lua flags=no-writes,allow-oom\nreturn redis.call('del', 'a')",
        "#!lua flags=x\nreturn 1",
        "#!lua a=x\nreturn 1",
        "#!python\nreturn 1",
        "#!lua",
    ];
    requests.extend(headed.map(|script| vec!["EVAL", script, "0"]));
    assert_same_replies(&requests);
}

#[test]
fn function_commands_answer_as_in_redis() {
    let bodies = [
        "return 1",
        "x =",
        "x = 1",
        "redis.call('ping')",
        "return math.random()",
        "redis.register_function('a')",
        "redis.register_function('a', 1)",
        "redis.register_function('a b', function() end)",
        "redis.register_function('a', function() end) redis.register_function('a', function() end)",
        "redis.register_function{function_name='a'}",
        "redis.register_function{function_name='a', callback=function() end, flags={'q'}}",
        "redis.register_function{function_name='a', callback=function() end, other=1}",
        "redis.register_function('f', function() error('z') end)",
        "local r = redis r.register_function('f', function() r.register_function('g', type) end)",
        "redis.register_function('f', function() return KEYS end)",
        "redis.register_function{function_name='f', description='Reads.', flags={'no-writes'}, \
         callback=function(keys, args) return {keys, args, redis.call('get', keys[1])} end}",
    ];
    let sources = bodies.map(|body| format!("#!lua name=lib\n{body}"));
    let mut requests = Vec::new();
    for source in &sources {
        requests.push(vec!["FUNCTION", "LOAD", "REPLACE", source]);
        requests.push(vec!["FCALL", "f", "1", "a", "b"]);
        requests.push(vec!["FCALL_RO", "F", "1", "a"]);
    }
    let rival = "#!LUA name=rival\nredis.register_function('f', function() end)";
    let headers = [
        "return 1",
        "#!lua\n",
        "#!lua name=a name=b\n",
        "#!lua x=1\n",
        "#!js name=a\n",
        "#!lua name=a-b\n",
    ];
    requests.extend(
        headers.into_iter().chain([rival, &sources[0]]).map(|it| vec!["FUNCTION", "LOAD", it]),
    );
    let lines = [
        "FCALL f x",
        "FCALL f 1",
        "FUNCTION LOAD x y",
        "FUNCTION LIST",
        "FUNCTION LIST WITHCODE LIBRARYNAME l*",
        "FUNCTION LIST LIBRARYNAME x*",
        "FUNCTION LIST LIBRARYNAME",
        "FUNCTION LIST x",
        "FUNCTION STATS",
        "FUNCTION KILL",
        "FUNCTION RESTORE x",
        "FUNCTION RESTORE x y",
        "FUNCTION FLUSH x",
        "FUNCTION FLUSH x y",
        "FUNCTION DELETE none",
        "FUNCTION DELETE lib",
        "FCALL f 0",
    ];
    requests.extend(lines.map(|line| line.split(' ').collect()));
    assert_same_replies(&requests);
}
