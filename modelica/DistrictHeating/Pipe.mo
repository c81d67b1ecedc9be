within DistrictHeating;
model Pipe "Buried, insulated pipe with friction, transport delay and a wall that stores heat"
  parameter Units.Length L "Length";
  parameter Units.Length D "Bore";
  parameter Integer n(min=1) = 2 "Number of volumes; more give a sharper temperature front";
  parameter Units.Fraction friction = 0.004 "Fanning friction factor";
  parameter Units.Velocity v_linear = 0.075 "Speed below which friction turns from quadratic to linear";
  parameter Units.Length d_wall = 0.003 "Thickness of the wall";
  parameter Units.Conductivity k_wall = 45 "Conductivity of the wall";
  parameter Real c_wall(unit="J/(m3.K)") = 3.12e6 "Heat capacity of the wall by volume";
  parameter Units.Length d_insulation = 0.2 "Thickness of the insulation";
  parameter Units.Conductivity k_insulation = 0.02 "Conductivity of the insulation";
  parameter Units.Temperature T_ground = 25 "Temperature of the ground";
  parameter Units.Temperature T_start "Temperature of water and wall at the start";

  Port a "Inlet when q is positive";
  Port b "Outlet when q is positive";

  Units.MassFlow q "Flow from a to b";
  Units.Temperature T[n](each start=T_start, each fixed=true) "Water, from a to b";
  Units.Temperature T_wall[n](each start=T_start, each fixed=true) "Wall, from a to b";
  Units.Power Q_loss "Heat lost to the ground";
protected
  constant Units.Fraction pi = 3.141592653589793;
  parameter Units.Area A = pi*D^2/4 "Cross-section of the water";
  parameter Units.Length r_wall = D/2 + d_wall "Outer radius of the wall";
  parameter Units.HeatCapacity C_water = Water.rho*Water.cp*A*L/n "Water of one volume";
  parameter Units.HeatCapacity C_wall = c_wall*(pi*r_wall^2 - A)*L/n "Wall of one volume";
  parameter Units.Conductance G_wall = 2*pi*k_wall/log(1 + d_wall/D)*L/n "Water to wall";
  parameter Units.Conductance G_ground = 2*pi*k_insulation/log(1 + d_insulation/r_wall)*L/n "Wall to ground";

  Real head(unit="m2/s2") "Pressure drop over the friction coefficient";
  Units.Temperature T_line[n + 2] "T, with the water that would enter at either end";
equation
  // Friction is head = v*sqrt(v^2 + v_linear^2), here solved for the speed v.
  head = (a.p - b.p)/(Water.rho/2*friction*4*L/D);
  q = Water.rho*A*head*sqrt(2/(v_linear^2 + sqrt(v_linear^4 + 4*head^2)));
  a.q = q;
  b.q = -q;

  T_line[1] = inStream(a.T);
  T_line[n + 2] = inStream(b.T);
  for i in 1:n loop
    T_line[i + 1] = T[i];
    // Upwind: a volume takes water from whichever neighbour is upstream.
    C_water*der(T[i]) = Water.cp*(max(q, 0)*(T_line[i] - T[i]) + max(-q, 0)*(T_line[i + 2] - T[i]))
      - G_wall*(T[i] - T_wall[i]);
    C_wall*der(T_wall[i]) = G_wall*(T[i] - T_wall[i]) - G_ground*(T_wall[i] - T_ground);
  end for;
  a.T = T[1];
  b.T = T[n];
  Q_loss = G_ground*(sum(T_wall) - n*T_ground);
end Pipe;
