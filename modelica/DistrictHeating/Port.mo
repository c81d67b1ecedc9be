within DistrictHeating;
connector Port "The end of a water line"
  Units.Pressure p "Pressure";
  flow Units.MassFlow q "Flow into the component";
  stream Units.Temperature T "Temperature of water that leaves the component here";
end Port;
