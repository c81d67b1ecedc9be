model Lag "First-order lag"
  parameter Real tau(unit="s", min=0.001) = 2;
  parameter Real y0(unit="degC") = 0;
  input Real u(unit="degC", start=1);
  output Real y(unit="degC", start=y0, fixed=true);
  output Real echo(unit="degC") = u;
equation
  tau*der(y) = u - y;
end Lag;
