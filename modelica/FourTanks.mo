within ;
model FourTanks "Johansson's quadruple tank: each pump feeds one lower tank, and the upper tank above the other"
  constant Real g(unit="m/s2") = 9.81 "Gravity";

  model Tank "An open tank that drains through a hole in its floor"
    parameter Real area(unit="m2", min=0) "Cross-section of the tank";
    parameter Real hole(unit="m2", min=0) "Cross-section of the hole";
    parameter Real h_start(unit="m", min=0) "Level at the start";
    parameter Real h_small(unit="m", min=0) = 1e-4 "Level below which the outflow falls linearly to zero";
    input Real inflow(unit="m3/s");
    Real outflow(unit="m3/s");
    Real h(unit="m", start=h_start, fixed=true, nominal=0.1) "Level";
  equation
    // Torricelli's law, with a finite slope for an empty tank.
    outflow = hole*sqrt(2*g)*h/sqrt(sqrt(h^2 + h_small^2));
    area*der(h) = inflow - outflow;
  end Tank;

  parameter Real k1(unit="m3/(s.V)", min=0) = 3.33e-6 "Flow of pump 1 for each volt";
  parameter Real k2(unit="m3/(s.V)", min=0) = 3.35e-6 "Flow of pump 2 for each volt";
  parameter Real gamma1(unit="1", min=0, max=1) = 0.7 "Share of pump 1 that goes to tank 1, and not to tank 4";
  parameter Real gamma2(unit="1", min=0, max=1) = 0.6 "Share of pump 2 that goes to tank 2, and not to tank 3";

  input Real v1(unit="V", min=0, max=10, start=3) "Voltage of pump 1";
  input Real v2(unit="V", min=0, max=10, start=3) "Voltage of pump 2";

  output Real h1(unit="m") = tank1.h "Level of the lower tank 1";
  output Real h2(unit="m") = tank2.h "Level of the lower tank 2";
  output Real h3(unit="m") = tank3.h "Level of tank 3, which drains into tank 1";
  output Real h4(unit="m") = tank4.h "Level of tank 4, which drains into tank 2";

  Tank tank1(area=28e-4, hole=7.1e-6, h_start=0.123, inflow=gamma1*k1*v1 + tank3.outflow);
  Tank tank2(area=32e-4, hole=5.7e-6, h_start=0.128, inflow=gamma2*k2*v2 + tank4.outflow);
  Tank tank3(area=28e-4, hole=7.1e-6, h_start=0.016, inflow=(1 - gamma2)*k2*v2);
  Tank tank4(area=32e-4, hole=5.7e-6, h_start=0.014, inflow=(1 - gamma1)*k1*v1);
end FourTanks;
