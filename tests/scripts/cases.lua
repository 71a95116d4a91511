-- One script a line, run with the keys a, b and the arguments 1, two. Redis 7.0 is the reference.
return {KEYS, ARGV, #KEYS}
return
return 1, 2
return {1, 'a', true, false, 3.9, -3.9, {2, {3}}, nil, 5}
return {1e30, 0/0, -2^63, 2^53}
return {{ok='a\r\nb'}, {err='MY own'}, {double=3.5}, {big_number='12\n3'}, type}
return {{map={a=1}}, {set={a=true}}, {verbatim_string={format='md ', string='x'}}, {ok=1}}
redis.setresp(3) return {true, false}
return redis.call('set', KEYS[1], ARGV[2])
return {redis.call('get', KEYS[1]), redis.call('get', 'none'), redis.call('mget', 'a', 'none', 'a')}
return {redis.call('incrby', 'n', 1e15), redis.call('echo', 0.5), redis.call('echo', -12)}
return redis.call('incr', KEYS[1])
return redis.pcall('incr', KEYS[1])
return {pcall(redis.call, 'lpush', 'a', 'x')}
redis.call('hset', 'h', 'f', 'v') redis.call('sadd', 's', 'm') return redis.call('zadd', 'z', 1.5, 'm')
return {redis.call('hgetall', 'h'), redis.call('smembers', 's'), redis.call('zscore', 'z', 'm')}
redis.setresp(3) return {redis.call('hgetall', 'h'), redis.call('smembers', 's'), redis.call('zscore', 'z', 'm')}
redis.setresp(3) return {type(redis.call('get', 'none')), redis.call('zrange', 'z', 0, -1, 'withscores')}
return {redis.call('lpop', 'none', 1), redis.call('xread', 'streams', 'none', '0')}
redis.call('select', 3) return {redis.call('set', 'a', 'other'), redis.call('dbsize')}
return redis.call('get', 'a')
local t = {} for i = 1, 7990 do t[i] = i end return redis.call('rpush', 'l', unpack(t))
return #redis.call('lrange', 'l', 0, -1)
return redis.call('publish', 'channel', 'x')
return redis.call('nope')
return redis.call()
return redis.call('get')
return redis.call('get', {})
return redis.call('multi')
return redis.call('eval', 'return 1', 0)
return redis.pcall('nope')
error('x')
error({err='MY x'})
error(nil)
error(5)
local t = nil return t.x
return 1 +
return {pcall(error, {err='a'})}
return {pcall(function(...) return ... end, 1, 2)}
return {pcall(error)}
return {xpcall(function() redis.call('nope') end, function(e) return e.err end)}
return {xpcall(function() return 1, 2 end, error)}
local f = coroutine.wrap(function() coroutine.yield(redis.call('get', 'a')) return 2 end) return {f(), f()}
return {pcall(coroutine.wrap(function() error({err='a'}) end))}
x = 1
return x
redis.call = nil
_G.x = 1
string.x = 1
getmetatable('').__index = nil
return getfenv
return setfenv
return loadfile
return dofile
return newproxy
return debug
return {type(rawget(_G, 'redis')), type(next(math)), ('a'):upper()}
local n = 0 for _ in pairs(bit) do n = n + 1 end return n
return loadstring('return redis.call("get", "a")')()
local i = 0 return load(function() i = i + 1 return ({'return ', '7'})[i] end)()
return {loadstring('x =')}
return unpack({}, 1, 1e9)
return {unpack({1, 2, 3}, 2)}
return {redis.error_reply('x'), redis.error_reply('-A x'), redis.error_reply(), redis.status_reply('y')}
return {redis.sha1hex(''), redis.sha1hex('abc'), redis.replicate_commands(), redis.REPL_ALL, redis.LOG_WARNING}
return redis.sha1hex()
return redis.log(redis.LOG_DEBUG, 'a', 1)
return redis.log(1)
return redis.setresp(4)
return redis.set_repl(9)
return {redis.acl_check_cmd('get', 'a'), pcall(redis.acl_check_cmd, 'nope')}
math.randomseed(10) return {math.random(100), math.random(5, 100), tostring(math.random())}
return math.random(0)
return cjson.encode({1, 'a/"\\\n\1\127é', true, cjson.null, {}, {a={1}}, {[3]=1}, {[1.5]=1}})
return cjson.encode({0, 1e14, 1e15, 0.1, -2.5e-7, 1/3, 123456789012345678, 99999999999999.9, 0.0001})
return cjson.encode({[1]=1, [100]=2})
return cjson.encode({f=type})
return cjson.encode({[true]=1})
return cjson.encode(0/0)
return cjson.encode()
local t = {} t[1] = t return cjson.encode(t)
return cjson.encode(cjson.decode(' [1, -2.5e2, 0x1F, "a\\u00e9\\ud83d\\ude00\\n\\/", null, true, {"k": []}] '))
return {tostring(cjson.decode('-inf')), cjson.decode('null') == cjson.null, cjson.decode(12)}
local r = {} for i, s in ipairs{'', '[1,]', '{"a":x}', '{1:2}', '{"a" 1}', '[1 2]', '1 2', '"a', '"\\x"', '"\\ud83d"', '-', 'tru', '.5'} do r[i] = {pcall(cjson.decode, s)} end return r
return cjson.decode(('['):rep(1001))
local r = {cjson.encode_number_precision(3), cjson.encode(3.14159), cjson.encode_sparse_array()} cjson.encode_number_precision(14) return r
return cmsgpack.pack(nil, true, 1, -1, -33, 200, -200, 70000, -70000, 2^40, -2^40, 0.5, 0.1, 1/0, 2^63)
return cmsgpack.pack('a', ('x'):rep(40), ('x'):rep(300), {}, {1, {2}}, {a=1}, {[2]=1}, type)
local t = {} for i = 1, 70000 do t[i] = i - 300 end local p = cmsgpack.pack(t) return {redis.sha1hex(p), cmsgpack.unpack(p)[2]}
local t = {} t[1] = t return cmsgpack.pack(t)
return cjson.encode({cmsgpack.unpack(cmsgpack.pack(-2^40, 0.1, 'a', {a={1, 2}}, false))})
local p = cmsgpack.pack(1, 2, 3) return {{cmsgpack.unpack_one(p, 1)}, {cmsgpack.unpack_limit(p, 5)}}
return cmsgpack.unpack('\221\255\255\255\255')
return cmsgpack.unpack('\193')
return cmsgpack.unpack_one('a', 2)
return cmsgpack.pack()
return struct.pack('>bHi3<lfd x c2 c0 s', -1, 258, -2, 2^40, 1.5, 0.1, 'abc', 'de', 'f')
return {struct.unpack('>bHi3<lc2s', struct.pack('>bHi3<lc2s', -1, 258, -2, -2^40, 'ab', 'f'))}
return {struct.unpack('Bc0', 'x\3abcd', 2)}
return {struct.size('!4bid'), struct.pack('!bi', 1, 2), struct.size('c10h')}
return struct.pack('y', 1)
return struct.pack('i99999999999', 1)
return struct.unpack('i', 'a')
return struct.unpack('b', 'a', 0)
return struct.size('s')
return {bit.tobit(2^32 + 5), bit.band(7, 6, 3), bit.bor(1, 8), bit.bxor(5, 1), bit.bnot(0), bit.bswap(1)}
return {bit.lshift(1, 33), bit.rshift(-1, 28), bit.arshift(-16, 2), bit.rol(-2, 1), bit.ror(1, 1)}
return {bit.tohex(255), bit.tohex(255, -2), bit.tohex(-1, 12), bit.tobit(2.5)}
return bit.band('x')
