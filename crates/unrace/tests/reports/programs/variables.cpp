// Every line with a `names` comment races with itself, on the variable that the comment gives.
#include "turns.h"
#include <array>
#include <memory>
#include <thread>
#include <vector>

namespace shop {
struct Item { long stock; };
struct Priced { virtual ~Priced() = default; long price = 0; };
struct Book : Priced, Item { long pages = 0; static long printed; };
long Book::printed;
Book bestseller;
std::array<Item, 4> shelf;
std::vector<int> orders;

struct Offer { virtual void expire() {} };

class Till {
public:
    __attribute__((noinline)) void ring()
    {
        takings = 1; // names: shop::Till.takings
    }
    long drawer = 0, takings = 0;
};
}

int main()
{
    using namespace shop;
    Till *till = new Till;
    auto owned = std::make_unique<Book>();
    auto shared = std::make_shared<Book>();
    std::vector<long> totals(6);
    Offer *offer = new Offer;
    Item display{};
    orders.resize(2);

    auto touch = [&] {
        Book::printed = 1; // names: shop::Book::printed
        bestseller.stock = 1; // names: shop::bestseller.stock
        shelf[2].stock = 1; // names: shop::shelf[2].stock
        orders.pop_back(); // names: shop::orders
        till->ring();
        owned->price = 1; // names: shop::Book.price
        shared->pages = 1; // names: shop::Book.pages
        totals[4] = 1; // names: totals[4]
        display.stock = 1; // names: display.stock
        *reinterpret_cast<void *volatile *>(offer) = nullptr; // names: <vtable pointer>
        pass_turn();
    };
    std::thread first(touch);
    await_turn(1);
    touch();
    first.join();
    delete till;
}
