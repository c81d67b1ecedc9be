within DistrictHeating;
model Station "Expansion vessel, boiler under PI control and pump, in the order of the flow"
  parameter Units.Pressure p_return = 5e5 "Pressure held in the return line";
  parameter Units.Pressure dp_pump = 5e5 "Pressure that the pump adds";
  parameter Units.Volume V = 0.16 "Water in the boiler";
  parameter Units.Power P_min = 1e3 "Lowest boiler power";
  parameter Units.Power P_max = 1e7 "Highest boiler power";
  parameter Units.Conductance gain = 5e4 "Proportional gain";
  parameter Units.Time t_integral = 16 "Integral time";
  parameter Units.Time t_tracking = 0.9*t_integral "Time in which the integrator unwinds at a power limit";
  parameter Units.Temperature T_start "Boiler temperature at the start";

  input Units.Temperature T_set "Set point of the boiler outlet";
  Port inlet "From the return line";
  Port outlet "To the supply line";

  Units.MassFlow q "Flow that returns";
  Units.Temperature T_return "Temperature of the water that returns";
  Units.Temperature T_boiler(start=T_start, fixed=true) "Boiler outlet temperature";
  Units.Power P_boiler "Boiler power";
  Units.Power P_pump "Pump work, which ends as heat in the water";
protected
  Units.Power P_integral(start=0, fixed=true) "Integral part of the control law";
  Units.Power P_wanted "Boiler power before its limits";
equation
  inlet.p = p_return;
  outlet.p = p_return + dp_pump;
  q = inlet.q;
  T_return = inStream(inlet.T);

  P_wanted = gain*(T_set - T_boiler) + P_integral;
  P_boiler = min(max(P_wanted, P_min), P_max);
  der(P_integral) = gain*(T_set - T_boiler)/t_integral + (P_boiler - P_wanted)/t_tracking;

  // The vessel makes up any difference between the two flows, at the return temperature.
  Water.rho*V*der(T_boiler) = max(-outlet.q, 0)*(T_return - T_boiler) + P_boiler/Water.cp;
  P_pump = -outlet.q*dp_pump/Water.rho;
  outlet.T = T_boiler + dp_pump/(Water.rho*Water.cp);
  inlet.T = T_boiler;
end Station;
