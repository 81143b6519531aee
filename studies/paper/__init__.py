"""The DUIDD paper (Wiesmayr, Dick, Hoydis and Studer, Asilomar 2022): its receivers, claims and figures."""
