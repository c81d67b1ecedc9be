within DistrictHeating;
model Load "Consumer that draws its demand, behind a valve that opens as the outlet cools"
  parameter Units.Temperature T_set = 65 "Outlet temperature below which the valve opens";
  parameter Real gain(unit="1/K") = 0.05 "Opening for each kelvin below T_set";
  parameter Units.Fraction leakage = 0.001 "Opening of the closed valve";
  parameter Units.Area A_valve = 0.001 "Flow area of the open valve";
  parameter Units.Volume V = 0.001 "Water in the heat exchanger; makes the outlet temperature a state";
  parameter Units.Temperature T_start "Outlet temperature at the start";

  input Units.Power P "Heat demand";
  Port inlet "From the supply line";
  Port outlet "To the return line";

  Units.MassFlow q "Flow";
  Units.Temperature T_s "Supply temperature";
  Units.Temperature T_c(start=T_start, fixed=true) "Outlet temperature";
  Units.Fraction opening "Valve opening";
protected
  constant Units.Pressure dp_small = 1 "Keeps the slope of the valve law finite at no pressure drop";
  Units.Pressure dp "Pressure drop";
equation
  dp = inlet.p - outlet.p;
  opening = min(max(gain*(T_set - T_c), 0), 1);
  q = (opening + leakage)*A_valve*dp*sqrt(Water.rho/sqrt(dp^2 + dp_small^2));
  inlet.q = q;
  outlet.q = -q;

  T_s = inStream(inlet.T);
  Water.rho*V*der(T_c) = max(q, 0)*(T_s - T_c) + max(-q, 0)*(inStream(outlet.T) - T_c) - P/Water.cp;
  inlet.T = T_c;
  outlet.T = T_c;
  assert(T_c > 0, "The water in a load froze: the network cannot deliver this demand. Lower it, or raise the supply temperature.");
end Load;
