within ;
model Reactor "The stirred-tank reactor of Henson and Seborg, at its unstable middle steady state"
  parameter Real k0(unit="1/s", min=0) = 1.2e9 "Rate constant of the reaction";
  parameter Real activation(unit="K") = 8750 "Activation energy over the gas constant";
  parameter Real heating(unit="K.l/mol") = 5e4/239 "Heat of reaction over the heat capacity";
  parameter Real cooling(unit="1/s", min=0) = 5e4/23900/60 "Conductance to the jacket over the heat capacity";
  parameter Real residence(unit="s", min=0) = 60 "Volume over flow";
  parameter Real CA_feed(unit="mol/l") = 1 "Concentration of the feed";

  input Real Tc(unit="K", start=300) "Temperature of the jacket";
  input Real Tf(unit="K", start=350) "Temperature of the feed";
  output Real CA(unit="mol/l", start=0.5, fixed=true) "Concentration";
  output Real T(unit="K", start=350, fixed=true, nominal=350) "Temperature";
protected
  Real rate(unit="mol/(l.s)") "Of the reaction";
equation
  rate = k0*exp(-activation/T)*CA;
  der(CA) = (CA_feed - CA)/residence - rate;
  der(T) = (Tf - T)/residence + heating*rate + cooling*(Tc - T);
end Reactor;
