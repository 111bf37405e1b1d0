"""What every spec compiles to: agents with named inputs and outputs, and the equations around them."""
