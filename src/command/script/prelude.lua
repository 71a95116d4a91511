-- The parts of the sandbox that are written in Lua. This runs with the stock globals, and its
-- argument is the table of a script's globals.
local globals = ...
local loadstring, concat, error = globals.loadstring, table.concat, error
local create, resume = coroutine.create, coroutine.resume

-- Running a reader in the middle of a parse is not safe in Lua 5.1.
function globals.load(read, name)
  local pieces = {}
  for piece in read do
    if piece == '' then break end
    pieces[#pieces + 1] = piece
  end
  return loadstring(concat(pieces), name or '=(load)')
end

local function results(ok, ...)
  if ok then return ... end
  error((...), 0)
end

-- The stock one would bypass the guards of create and resume.
function coroutine.wrap(body)
  local thread = create(body)
  return function(...) return results(resume(thread, ...)) end
end
