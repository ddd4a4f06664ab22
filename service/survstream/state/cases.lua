-- The start of each script that reads tracked cases. `whole` gives any stored one the same size.
-- A row from before stamps has a size that 8 divides, and one from before a column is shorter.
local unknown_row, no_stamp = ARGV[1], ARGV[2]
local size = #unknown_row + #no_stamp

local function whole(value)
  if #value == size then return value end
  local length, stamp = #value, no_stamp
  if length % 8 > 0 then
    length, stamp = length - #no_stamp, value:sub(-#no_stamp)
  end
  if length % 8 > 0 or length < tonumber(ARGV[3]) then return '' end
  return value:sub(1, length) .. unknown_row:sub(length + 1) .. stamp
end
