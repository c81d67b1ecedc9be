within ;
model Heater "A room with a heater that is either on or off"
  parameter Real capacity(unit="J/K", min=0) = 2e5;
  parameter Real power(unit="W", min=0) = 1500;
  parameter Real loss(unit="W/K", min=0) = 50;

  input Real on(unit="1", min=0, max=1, start=0) "1 while the heater runs";
  input Real T_out(unit="degC", start=5) "Outdoor temperature";
  output Real T(unit="degC", start=15, fixed=true) "Room temperature";
equation
  capacity*der(T) = on*power - loss*(T - T_out);
end Heater;
