within ;
model Lag "A first-order lag behind a dead time, with a load on its input"
  parameter Real gain(unit="1") = 1;
  parameter Real lag(unit="s", min=0) = 100 "Time constant";
  parameter Real dead_time(unit="s", min=0) = 60;
  parameter Integer n(min=2) = 20 "Number of small lags that stand for the dead time";

  input Real u(unit="1", start=50) "Control";
  input Real d(unit="1", start=0) "Load";
  output Real y(unit="1", start=50, fixed=true);
protected
  Real x[n](each start=50, each fixed=true);
equation
  dead_time/n*der(x[1]) = u + d - x[1];
  for i in 2:n loop
    dead_time/n*der(x[i]) = x[i - 1] - x[i];
  end for;
  lag*der(y) = gain*x[n] - y;
end Lag;
