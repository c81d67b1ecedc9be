within ;
model BufferTank "A tank with a pumped outflow, so that its level integrates"
  parameter Real area(unit="m2", min=0) = 2 "Cross-section";

  input Real qin(unit="l/s", start=10) "Inflow";
  input Real qout(unit="l/s", start=10) "Outflow";
  output Real h(unit="m", start=1, fixed=true) "Level";
equation
  area*der(h) = (qin - qout)/1000;
end BufferTank;
