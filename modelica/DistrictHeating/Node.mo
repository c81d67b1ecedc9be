within DistrictHeating;
model Node "Junction that mixes its inflows ideally"
  parameter Integer n(min=1) "Number of ports";
  parameter Units.Compliance compliance = 1e-6
    "Mass stored for each pascal, about that of the water in one pipe; makes the pressure a state";
  parameter Units.Pressure p_start "Pressure at the start";

  Port ports[n] "One for each pipe or load";

  Units.Pressure p(start=p_start, fixed=true) "Pressure";
  Units.Temperature T "Temperature of the mixed water";
protected
  constant Units.MassFlow q_small = 1e-6 "Keeps the mixture defined when nothing flows";
  Units.MassFlow inflow[n] "Weight of each port in the mixture";
  Units.Temperature T_in[n] "Temperature of the water that would enter";
equation
  for i in 1:n loop
    inflow[i] = max(ports[i].q, q_small);
    T_in[i] = inStream(ports[i].T);
    ports[i].p = p;
    ports[i].T = T;
  end for;
  compliance*der(p) = sum(ports.q);
  T = inflow*T_in/sum(inflow);
end Node;
