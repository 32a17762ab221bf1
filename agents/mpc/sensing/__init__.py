"""From a tracker's reports and their time stamps to histories, one control period apart."""
