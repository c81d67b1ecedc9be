# Mends faults of the runtime that OpenModelica copies into each FMU, just before CMake compiles it.
# CMake reads this as its toolchain file. A version that lacks a fault is left as it is.

function(cosim_mend file wrong right)
  file(GLOB paths "${CMAKE_SOURCE_DIR}/${file}" "${CMAKE_SOURCE_DIR}/${file}.inc")
  foreach(path IN LISTS paths)
    file(READ "${path}" text)
    string(FIND "${text}" "${right}" mended)
    if(mended EQUAL -1)
      string(REPLACE "${wrong}" "${right}" text "${text}")
      file(WRITE "${path}" "${text}")
    endif()
  endforeach()
endfunction()

# When the history of a delay outgrows its ring of 1,024 values, those that had wrapped round are lost.
set(growth "rb->buffer = realloc(rb->buffer, rb->bufferSize*rb->itemSize);")
cosim_mend(util/ringbuffer.c "${growth}" "${growth}
  if (rb->buffer) memcpy((char*)rb->buffer + rb->bufferSize/2*rb->itemSize, rb->buffer, rb->firstElement*rb->itemSize);")

# When the first guess already solves a nonlinear loop, the solution of the call before is returned in its place.
set(shortcut "/* Try to get out of here!!! */")
cosim_mend(simulation/solver/nonlinearSolverHomotopy.c "${shortcut}" "${shortcut}
      vecCopy(homotopyData->n, homotopyData->x0, homotopyData->x);")

# Before 1.27, a terminate() at an event jumps into a call that has long returned, and crashes the process.
set(event "/* activate sample event */")
cosim_mend(fmi-export/fmu2_model_interface.c "${event}" "${event}
    threadData->mmc_jumper = threadData->simulationJumpBuffer;")

# When a step flushes a whole plug flow that held a jump, its outlet gets a variable that was never set.
set(plug_flow simulation/solver/spatialDistribution.c)
cosim_mend(${plug_flow} "double eventPreValue;" "double eventPreValue = NAN;")
cosim_mend(${plug_flow} "outValue = eventPreValue;" "outValue = isnan(eventPreValue) ? outValue : eventPreValue;")
