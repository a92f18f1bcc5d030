mod base; mod cache; mod config; fn main(){}
