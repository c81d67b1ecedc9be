within ;
model Building "A small house with floor heating from an air-source heat pump"
  parameter Real C_room(unit="J/K", min=0) = 5e6 "Heat capacity of the air and the furniture";
  parameter Real C_floor(unit="J/K", min=0) = 2e7 "Heat capacity of the floor";
  parameter Real G_floor(unit="W/K", min=0) = 900 "Conductance from the floor to the room";
  parameter Real G_walls(unit="W/K", min=0) = 180 "Conductance from the room to the outside";
  parameter Real G_coil(unit="W/K", min=0) = 800 "Conductance from the heat pump's water to the floor";
  parameter Real windows(unit="m2", min=0) = 5 "Area that lets the sun in";
  parameter Real quality(unit="1", min=0, max=1) = 0.45 "Share of the Carnot efficiency";

  input Real Q(unit="W", start=2500) "Heat from the heat pump";
  input Real T_out(unit="degC", start=3) "Outdoor temperature";
  input Real sun(unit="W/m2", start=0) "Sunshine on the windows";
  input Real gains(unit="W", start=300) "Heat from people and appliances";
  output Real T_room(unit="degC", start=21, fixed=true) "Room temperature";
  output Real P(unit="W") "Electric power of the heat pump";
protected
  Real T_floor(unit="degC", start=24, fixed=true);
  Real T_water(unit="degC");
equation
  T_water = T_floor + Q/G_coil;
  // The evaporator is 8 K colder than the air.
  P = Q*(T_water - (T_out - 8))/(quality*(T_water + 273.15));
  C_floor*der(T_floor) = Q - G_floor*(T_floor - T_room);
  C_room*der(T_room) = G_floor*(T_floor - T_room) - G_walls*(T_room - T_out) + windows*sun + gains;
end Building;
