"""A small shop on redis-py, in RESP2 and in RESP3. The argument is the server's port."""

import asyncio
import sys
from concurrent.futures import ThreadPoolExecutor

import redis
import redis.asyncio

ADDRESS = dict(host="127.0.0.1", port=int(sys.argv[1]), decode_responses=True)

RESERVE = """
if tonumber(redis.call('hget', KEYS[1], 'stock')) < 1 then return redis.error_reply('SOLDOUT no stock') end
redis.call('xadd', KEYS[2], '*', 'order', cjson.encode({buyer = ARGV[1]}))
return redis.call('hincrby', KEYS[1], 'stock', -1)
"""

LIBRARY = """#!lua name=shop
redis.register_function{function_name='price', flags={'no-writes'},
  callback=function(keys) return redis.call('hget', keys[1], 'price') end}
"""


def check(actual, expected):
    if actual != expected:
        raise AssertionError(f"{actual!r} is not {expected!r}")


def in_parallel(count, work):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(work, range(count)))


def catalogue(r):
    with r.pipeline(transaction=False) as pipe:
        for n in range(200):
            pipe.hset(f"item:{n}", mapping={"price": n, "stock": 10})
            pipe.zadd("by-price", {f"item:{n}": n})
            pipe.sadd(f"tag:{n % 3}", n)
        pipe.execute()
    check(len(set(r.scan_iter("item:*", count=17))), 200)
    check(r.hgetall("item:7"), {"price": "7", "stock": "10"})
    check([tuple(pair) for pair in r.zrevrange("by-price", 0, 0, withscores=True)], [("item:199", 199.0)])
    check(len(r.sunion("tag:0", "tag:1", "tag:2")), 200)
    check(r.set("session", "x", ex=1000, nx=True), True)
    check(0 < r.ttl("session") <= 1000, True)


def orders(r):
    reserve = r.register_script(RESERVE)
    r.script_flush()

    def buy(buyer):
        try:
            return reserve(keys=["item:7", "orders"], args=[buyer])
        except redis.ResponseError as error:
            check(str(error), "SOLDOUT no stock")

    check(sorted(left for left in in_parallel(25, buy) if left is not None), list(range(10)))
    r.xgroup_create("orders", "packers", id="0")
    r.xreadgroup("packers", "ann", {"orders": ">"}, count=100, block=1000)
    pending = r.xpending_range("orders", "packers", "-", "+", 100)
    check(r.xack("orders", "packers", *[entry["message_id"] for entry in pending]), 10)
    check(r.function_load(LIBRARY, replace=True), "shop")
    check(r.fcall_ro("price", 1, "item:7"), "7")


def accounts(r):
    r.mset({"alice": 100, "bob": 0, "visits": 0})

    def transfer(pipe):
        alice, bob = map(int, pipe.mget("alice", "bob"))
        pipe.multi()
        pipe.set("alice", alice - 1).set("bob", bob + 1)

    def visit(_):
        with r.lock("visits-lock", timeout=60, sleep=0.001):
            r.set("visits", int(r.get("visits")) + 1)

    in_parallel(40, lambda _: r.transaction(transfer, "alice", "bob"))
    in_parallel(20, visit)
    check(r.mget("alice", "bob", "visits"), ["60", "40", "20"])


def news(r):
    with r.pubsub() as listener:
        listener.psubscribe("news.*")
        check(listener.get_message(timeout=60)["type"], "psubscribe")
        check(r.publish("news.sale", "today"), 1)
        check(listener.get_message(timeout=60)["data"], "today")


async def mail(protocol):
    async with redis.asyncio.Redis(protocol=protocol, **ADDRESS) as r:
        received, _ = await asyncio.gather(r.blpop(["urgent", "mail"], 60), r.rpush("mail", "hello"))
        check(list(received), ["mail", "hello"])


for protocol in (2, 3):
    with redis.Redis(protocol=protocol, client_name="shop", db=protocol, **ADDRESS) as r:
        check(r.client_info()["name"], "shop")
        check(r.info()["redis_version"].split(".")[0], "7")
        for part in (catalogue, orders, accounts, news):
            part(r)
    asyncio.run(mail(protocol))
print("all checks passed")
